"""Every accepted form of the same measurements must give the same readings."""

import numpy as np
import pytest

from drivers.errors import InputError
from halo.jobs.imports import import_measurements
from tests.halo.jobs.imports.samples import (
    ATTEN,
    CELLS,
    DB,
    DEG,
    FIELD,
    PHASE,
    PROJECT,
    THETA,
    s2p,
    table,
)

LONG = table(
    "element,theta_deg,re,im", [(n, THETA[d], FIELD[n, d].real, FIELD[n, d].imag) for n, d in CELLS]
)
ELEMENT_FORMS = {
    "long": ({"beam1/phase2_theta5.csv": LONG}, {}),
    "semicolons": ({"a.csv": "Chamber 2\n\n" + LONG.replace(",", ";").replace(".", ",")}, {}),
    "from-one-in-radians": (
        {
            "a.txt": table(
                "Theta(rad) Channel Magnitude(lin) Phase(rad)",
                [
                    (
                        round(np.radians(THETA[d]), 7),
                        f"E{n + 1}",
                        abs(FIELD[n, d]),
                        np.angle(FIELD[n, d]),
                    )
                    for n, d in CELLS
                ],
                " ",
            )
        },
        {},
    ),
    "wide": (
        {
            "a.tsv": table(
                "\t".join(["Azimuth (°)", *(f"El {n} (dB)\tEl {n} phase (°)" for n in (1, 2, 3))]),
                np.column_stack([np.mod(THETA, 360), *np.stack([DB, DEG], 1).reshape(6, 5)]),
                "\t",
            )
        },
        {"phi_deg": 0},
    ),
    "wide-without-units": (
        {
            "a.csv": table(
                "theta,mag0,mag1,mag2,phase0,phase1,phase2", np.vstack([THETA, DB, DEG]).T
            )
        },
        {"units": ["deg", "dB"]},
    ),
    "wide-by-angle": (
        {"a.csv": table("element,-30°,-10°,0°,20°,45°", [(n, *FIELD[n]) for n in range(3)])},
        {"phi_deg": 0},
    ),
    "no-header": (
        {"a.dat": LONG.partition("\n")[2]},
        {"columns": ["element", "theta_deg", "re", "im"]},
    ),
    "a-file-each": (
        {
            f"ch{n + 1:02}.csv": table(
                "angle_deg,S21_dB,phase_deg", zip(THETA, DB[n], DEG[n], strict=True)
            )
            for n in range(3)
        },
        {"phi_deg": 0},
    ),
    "hfss-report": (
        {
            f"Port{n + 1}.csv": table(
                '"Phi [deg]","Theta [deg]","dB(rEL3X) []","ang_deg(rEL3X) [deg]"',
                zip([0] * 5, THETA, DB[n], DEG[n], strict=True),
            )
            for n in range(3)
        },
        {},
    ),
    "keysight-csv": (
        {
            f"el{n}_theta{THETA[d]}deg.csv": "!CSV A.01.01\n\nBEGIN CH1_DATA\n"
            + table("Freq(Hz),S21(DB),S21(DEG)", [(9e9, 0, 0), (10e9, DB[n, d], DEG[n, d])])
            + "END\n\n"
            for n, d in CELLS
        },
        {},
    ),
    "rohde-csv": (
        {
            f"el{n}_theta{THETA[d]}deg.csv": table(
                "# Version 1.00\n#\nfreq[Hz];re:Trc1_S21;im:Trc1_S21;",
                [(10e9, FIELD[n, d].real, FIELD[n, d].imag, "")],
                ";",
            )
            for n, d in CELLS
        },
        {},
    ),
    "an-analysers-channel": ({"a.csv": LONG.replace("re,im", "CH1_S21 re,CH1_S21 im")}, {}),
    "touchstone": ({f"el{n}/theta_{THETA[d]}deg.s2p": s2p(FIELD[n, d]) for n, d in CELLS}, {}),
    "touchstone-listed": (
        {f"raw/{n}{d}.s2p": s2p(FIELD[n, d]) for n, d in CELLS}
        | {
            "list.csv": table(
                "file,element,theta_deg", [(f"raw\\{n}{d}.s2p", n, THETA[d]) for n, d in CELLS]
            )
        },
        {"only": "list.csv"},
    ),
    "loss-and-shift": (
        {
            "a.csv": table(
                "Element,Theta (deg),InsertionLoss (dB),Phase Shift (deg),Return Loss (dB)",
                [(n, THETA[d], 20 - DB[n, d], DEG[n, d], 15 + d) for n, d in CELLS],
            )
        },
        {},
        10,
    ),
    "a-meaning-by-title": (
        {"a.csv": LONG.replace("theta_deg", "Pan")},
        {"meanings": {"pan": "theta_deg"}},
    ),
    "meanings-by-pattern": (
        {"a.csv": table("Winkel,A0,A1,A2,B0,B1,B2", np.vstack([THETA, DB, DEG]).T)},
        {"meanings": {"Winkel": "angle_deg", "A*": "level_db", "B*": "el* phase_deg"}},
    ),
    "hfss-millivolts-and-variables": (
        {
            f"Port{n + 1}.csv": table(
                '"len [mm]","Theta [deg]",'
                + ",".join(
                    f"\"{p}(rEL3X) [{u}] - w='2mm' Freq='10GHz' Phi='0deg'\""
                    for p, u in zip(("re", "im"), ("mV", "uV"), strict=True)
                ),
                zip([5] * 5, THETA, 1e3 * FIELD[n].real, 1e6 * FIELD[n].imag, strict=True),
            )
            for n in range(3)
        },
        {},
    ),
    "analyser-csv-listed": (
        {
            f"raw/{n}{d}.csv": "!CSV A.01.01\nBEGIN CH1_DATA\n"
            + table(
                "Freq(Hz),S33(DB),S33(DEG),S34(DB),S34(DEG),S43(DB),S43(DEG)",
                [(10e9, -12, n, -99, d, DB[n, d], DEG[n, d])],
            )
            + "END\n"
            for n, d in CELLS
        }
        | {
            "list.csv": table(
                "file,element,theta_deg", [(f"raw/{n}{d}.csv", n, THETA[d]) for n, d in CELLS]
            )
        },
        {},
    ),
    "analyser-channels-side-by-side": (
        {
            f"el{n}_theta{THETA[d]}deg.csv": "BEGIN CH1_DATA\n"
            f"Freq(Hz),S12 Log Mag(dB)\n1e10,{DB[n, d]}\nEND\n\n"
            f"BEGIN CH2_DATA\nFreq(Hz),S12 Phase(°),S21 Log Mag(dB)\n1e10,{DEG[n, d]},-3\nEND\n"
            for n, d in CELLS
        },
        {"parameter": "s12"},
    ),
    "rohde-traces": (
        {
            f"el{n}_theta{THETA[d]}deg.csv": table(
                "freq[Hz];db:Trc1_S11;ang:Trc1_S11;db:Trc2_S21;ang:Trc3_S21;db:Trc4_S12;",
                [(10e9, -9, 5, DB[n, d], DEG[n, d], -80, "")],
                ";",
            )
            for n, d in CELLS
        },
        {"units": ["deg"]},
    ),
    "numbered-traces": (
        {
            f"el{n}_theta{THETA[d]}deg.csv": table(
                "PNT,FREQ1.GHZ,LOGMAG1,PHASE1.DEG", [(1, 9, 0, 0), (2, 10, DB[n, d], DEG[n, d])]
            )
            for n, d in CELLS
        },
        {},
    ),
    "one-of-two-polarisations": (
        {"a.csv": f"Polarization: Cross\n{LONG.replace(',0.', ',9.')}Polarization: Co\n{LONG}"},
        {"where": {"polarization": "co"}},
    ),
    "one-of-two-rolls": (
        {
            "a.csv": table(
                "Roll (deg),element,theta_deg,S21",
                [
                    (roll, n, THETA[d], FIELD[n, d] + roll - 90)
                    for n, d in CELLS
                    for roll in (0, 90)
                ],
            )
        },
        {"where": {"roll": 90.0}},
    ),
    "fieldfox": (
        {
            f"el{n}_theta{THETA[d]}deg.csv": "! FILETYPE CSV\n! DATA Freq,S21 Log Mag,S21 Phase\n"
            f"! FREQ UNIT Hz\n! DATA UNIT dB,Deg\nBEGIN\n1e10,{DB[n, d]},{DEG[n, d]}\nEND\n"
            for n, d in CELLS
        },
        {},
    ),
    "names-by-pattern": (
        {f"A{n}/run7-{THETA[d]}.s2p".replace("--", "-m"): s2p(FIELD[n, d]) for n, d in CELLS},
        {"names": "A{element}/run*-{theta_deg}"},
    ),
    "chamber-matrix": (
        {
            f"el{n}.txt": "Azimuth from [deg]: -30\nAzimuth to [deg]: 45\nElevation from [deg]: 0\n"
            "Elevation to [deg]: 0\nSource level [dBm]: 0\n\n"
            + table(
                "0\t0\t0\t9.5\t9.5\t10\t10",
                [(0, THETA[d], 0, -1, 5, DB[n, d], DEG[n, d]) for d in range(5)],
                "\t",
            )
            for n in range(3)
        },
        {"units": ["deg", "db"]},
    ),
    "matrix-of-re-and-im": (
        {
            f"el{n}.csv": table(
                ",9000,,10000,",
                [(THETA[d], 1, 1, FIELD[n, d].real, FIELD[n, d].imag) for d in range(5)],
            )
            for n in range(3)
        },
        {"columns": ["theta_deg", "re", "im"]},
    ),
    "a-matrix-each-of-magnitude-and-phase": (
        {
            f"el{n}.csv": "".join(
                f"{caption}\n"
                + table(
                    "Theta (deg)\\Freq (GHz),9,10", [(THETA[d], 0, part[n, d]) for d in range(5)]
                )
                for caption, part in (("Magnitude (dB)", DB), ("Phase (deg)", DEG))
            )
            for n in range(3)
        },
        {},
    ),
    "frequencies-down-and-angles-across": (
        {f"el{n}.csv": table("Freq (GHz),-30,-10,0,20,45", [(10, *FIELD[n])]) for n in range(3)},
        {"units": ["deg"]},
    ),
    "a-bare-matrix": (
        {"a.txt": table("", np.c_[THETA, np.stack([DB, DEG], 1).reshape(6, 5).T], " ")},
        {"across": "element", "columns": ["level_db", "phase_deg"], "meanings": {"1": "theta_deg"}},
    ),
    "blocks-under-headings": (
        {
            "a.csv": "".join(
                f"Element: {n}\nTheta = {THETA[d]} deg\nDate: 1 May\n"
                + table("Freq,re,im", [(9e9, 0, 0), (10e9, FIELD[n, d].real, FIELD[n, d].imag)])
                for n, d in CELLS
            )
        },
        {},
    ),
    "blocks-under-comments": (
        {
            "a.dat": "# theta_deg re im\n"
            + "\n".join(
                table(f"# element {n}", np.c_[THETA, FIELD[n].real, FIELD[n].imag], " ")
                for n in range(3)
            )
        },
        {},
    ),
    "blocks-under-labels": (
        {
            "a.csv": "theta_deg;re;im\n"
            + "".join(
                table(f"Port {n + 1};;", np.c_[THETA, FIELD[n].real, FIELD[n].imag], ";")
                for n in range(3)
            )
        },
        {},
    ),
    "a-heading-in-each-file": (
        {
            f"{n}{d}.csv": f"Element {n}\nTheta: {THETA[d]}°\n"
            f"re,im\n{FIELD[n, d].real},{FIELD[n, d].imag}\n"
            for n, d in CELLS
        },
        {},
    ),
    "a-sheet-for-each-element": (
        {
            "a.xlsx": {"Notes": [["Measured on Tuesday"]]}
            | {
                f"Element {n + 1}": [
                    [],
                    [None, "Theta (°)", "re", "im"],
                    *([None, THETA[d], FIELD[n, d].real, FIELD[n, d].imag] for d in range(5)),
                ]
                for n in range(3)
            }
        },
        {},
    ),
    "merged-titles": (
        {
            "a.xlsx": {
                "Sheet1": [
                    [None, "El 0", None, "El 1", None, "El 2"],
                    ["Theta (deg)", *["Mag (dB)", "Phase (deg)"] * 3],
                    *np.c_[THETA, np.stack([DB, DEG], 1).reshape(6, 5).T].tolist(),
                ]
            }
        },
        {},
    ),
    "a-workbook-beside-the-data": ({"a.csv": LONG, "summary.xlsx": {"a": [["element"], [1]]}}, {}),
    "matlab-by-meaning": (
        {"a.mat": {"pan": THETA, "E": FIELD, "x": [1, 2, 3]}},
        {"meanings": {"pan": "theta_deg"}},
    ),
    "matlab-struct-array": (
        {
            "a.mat": {
                "theta_deg": THETA,
                "el": np.array([(row,) for row in FIELD], [("S21", object)]),
            }
        },
        {},
    ),
    "matlab": ({"a.mat": {"theta_deg": THETA, "E": FIELD.T, "note": "x", "range": 3.0}}, {}),
    "matlab-struct": ({"a.mat": {"s": {"theta_deg": THETA, "gain_db": DB, "phase_deg": DEG}}}, {}),
    "matlab-7.3": (
        {
            "v73.mat": {
                "theta_deg": THETA,
                "freq_GHz": [9, 10],
                "E": np.stack([0 * FIELD, FIELD], -1),
            }
        },
        {},
    ),
}


@pytest.mark.parametrize("form", ELEMENT_FORMS)
def test_element_patterns(run, form):
    files, options, *scale = ELEMENT_FORMS[form]
    (batch,) = run(files, **options).readings
    assert batch.directions.theta_deg.tolist() == THETA
    assert not batch.directions.phi_deg.any()
    assert (batch.settings.on == np.eye(3)).all()
    np.testing.assert_allclose(batch.values[:, 0, :, 0] * np.prod(scale), FIELD)


CODES = np.hstack([PHASE, ATTEN])
LOG_FORMS = {
    "short-titles": {"a.csv": table("p0,p1,p2,a0,a1,a2,power_dbm", np.c_[CODES, DB[0]])},
    "plain-titles": {
        "a.csv": table(
            "phase_1,phase_2,phase_3,atten_1,atten_2,atten_3,Power (W)",
            np.c_[CODES, abs(FIELD[0]) ** 2 / 1000],
        )
    },
    "degrees-and-db": {
        "a.csv": table(
            ",".join(f"ch{n} {what}" for what in ("phase (deg)", "att (dB)") for n in range(3))
            + ",S21 (dB)",
            np.c_[PHASE * 11.25 - 360, ATTEN * 0.5, DB[0]],
        )
    },
    "named-settings": {
        "a.csv": table("setting,level_db", zip("abcde", DB[0], strict=True)),
        "codes.csv": table(
            "beam,channel,phase_code,atten_code",
            [("ABCDE"[s], n, PHASE[s, n], ATTEN[s, n]) for n, s in CELLS],
        ),
    },
    "a-column-for-each-setting": {
        "a.csv": table("theta_deg,0 (dB),1 (dB),2 (dB),3 (dB),4 (dB)", [(0, *DB[0])]),
        "codes.csv": table("setting,p1,p2,p3,a1,a2,a3", np.c_[range(5), CODES]),
    },
    "settings-named-in-the-titles": {
        "a.csv": table(
            "theta_deg," + ",".join(f"{name} (dB)" for name in ("up", "b1", "b2", "b3", "low")),
            [(0, *DB[0])],
        ),
        "codes.xlsx": {
            "book": [
                ["Label", "Ant1", "Ant2", "Ant3", "a1", "a2", "a3"],
                *(
                    [name, *row]
                    for name, row in zip(
                        ("up", "b1", "b2", "b3", "low"), CODES.tolist(), strict=True
                    )
                ),
            ]
        },
    },
    "matlab-settings": {
        "a.mat": {"power_dBm": DB[0]},
        "codes.mat": {"phase_deg": PHASE.T * 11.25, "atten_codes": ATTEN},
    },
    "matlab": {"a.mat": {"phase_codes": PHASE, "attenCodes": ATTEN.T, "power_dBm": DB[0]}},
}


@pytest.mark.parametrize("form", LOG_FORMS)
def test_logs_of_codes_against_power(run, form):
    stored = run(LOG_FORMS[form])
    (batch,) = stored.readings
    assert (batch.settings.phase == PHASE).all()
    assert (batch.settings.atten == ATTEN).all()
    assert batch.settings.on.all()
    np.testing.assert_allclose(batch.values.ravel(), abs(FIELD[0]) ** 2)
    assert not stored.capabilities.complex_readings
    assert stored.capabilities.fixed_direction == (0, 0)


def test_one_channel_stepped_needs_the_state_of_the_others(run):
    files = {"a.csv": "channel,phase_code,power_db\n0,0,0\n0,8,-1\n2,0,0.1\n2,16,-3\n"}
    with pytest.raises(InputError, match="--others off or --others zero"):
        run(files)
    (batch,) = run(files, others="zero").readings
    assert batch.settings.phase.tolist() == [[0, 0, 0], [8, 0, 0], [0, 0, 0], [0, 0, 16]]
    assert batch.settings.on.all()
    assert run(files, others="off").readings[0].settings.on.sum() == 4


def test_missing_cells_and_unequal_grids_stay_unmeasured(run):
    stored = run(
        {"a.csv": "element,theta_deg,re,im\n0,0,1,0\n0,5,,\n0,10,2,0\n2,7,N/A,0\n2,3,3,0\n"}
    )
    (batch,) = stored.readings
    assert batch.directions.theta_deg.tolist() == [0, 3, 10]
    np.testing.assert_array_equal(
        abs(batch.values[:, 0, :, 0]), [[1, np.nan, 2], [np.nan, 3, np.nan]]
    )
    assert stored.summary["missing"] == 2
    assert any("channel 1 on" in text for text in stored.summary["warnings"])


def test_a_log_that_moves_at_every_reading_is_not_stored_as_a_square(run):
    rows = [(k % 32, k // 32, 0, k / 10, -k / 100) for k in range(200)]
    readings = run({"a.csv": table("p0,p1,p2,theta_deg,power_db", rows)}).readings
    assert sum(batch.values.size for batch in readings) == 200


def test_frequencies_polarisations_and_times(run):
    project = PROJECT.with_values({"frequency": ["10 GHz", "9 GHz"], "element.type": "dipole"})
    rows = [(0, 5, f, f, 0, 0, -f) for f in (8, 9, 10)]
    header = "element,time_ms,Freq [GHz],re(rETheta),im(rETheta),re(rEPhi),im(rEPhi)"
    (batch,) = run({"a.csv": table(header, rows)}, project=project).readings
    assert batch.values[0, :, 0].tolist() == [[10, -10j], [9, -9j]]
    assert batch.time_s.tolist() == [[0.005]]


def test_one_touchstone_file_with_the_probe_on_its_last_port(run):
    text = "# GHz S RI R 50\n10" + " 0 0 0 0 0 0 0 0\n" * 3 + " 1 0 2 0 0 3 9 9\n"
    (batch,) = run({"a.s4p": text}, theta_deg=15, phi_deg=90).readings
    assert batch.values.ravel().tolist() == [1, 2, 3j]
    assert (batch.directions.theta_deg[0], batch.directions.phi_deg[0]) == (15, 90)


def test_a_square_matlab_array_needs_its_axes_named(run):
    files = {"a.mat": {"theta_deg": THETA[:3], "E": FIELD[:, :3].T}}
    with pytest.raises(InputError, match="--columns element,theta"):
        run(files)
    (batch,) = run(files, columns=["theta", "element"]).readings
    np.testing.assert_allclose(batch.values[:, 0, :, 0], FIELD[:, :3])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "element,theta,re,im\n0,1,1,0\n", "`theta` needs its unit.*--units"),
        ("a.csv", "element,gain_db,phase\n0,1,1\n", "degrees or radians.*--units"),
        ("a.csv", "element,magnitude,phase_deg\n0,1,1\n", "dB or linear"),
        ("a.csv", "element,gain_db,angle_deg\n0,1,1\n", "a direction or a phase"),
        ("a.csv", "element,az_deg,re,im\n0,1,1,0\n", "could be theta or phi"),
        ("a.csv", "element,re,im\n1,1,0\n2,1,0\n", "from 0 or from 1"),
        ("a.csv", "element,re,im\n0,1,0\n3,1,0\n", "channels 0 to 3, but the project has 3"),
        ("a.csv", "element,freq_GHz,re,im\n0,9,1,0\n", "no data at 10 GHz; it has 9 GHz"),
        ("a.csv", "theta_deg,re,im\n0,1,0\n", "does not say what was driven"),
        ("a.csv", "setting,re,im\n0,1,0\n", "--settings"),
        ("a.csv", "p0,p1,re,im\n0,0,1,0\n", "needs one for each of 3 channels"),
        ("a.csv", "p0,p1,p2,re,im\n0,0,0,1,0\n0,32,0,1,0\n", "line 3: `p1` is 32.*0 to 31"),
        ("a.csv", "element,a_db,b_db\n0,1,2\n", "could be the reading"),
        ("a.csv", "element,re,im\n0,,\n", "every reading is missing"),
        ("el0_theta30.s2p", s2p(1j), "degrees or radians"),
        ("el-0-theta-0deg.s2p", s2p(1j), "minus sign or a separator"),
        ("a.mat", "not MATLAB", "not a MATLAB file"),
    ],
)
def test_ambiguities_and_faults_are_named(run, name, content, message):
    with pytest.raises(InputError, match=message):
        run({name: content})


def test_the_data_is_never_overwritten(tmp_path):
    (tmp_path / "a.csv").write_text(LONG)
    with pytest.raises(InputError, match="is being imported"):
        import_measurements(PROJECT, tmp_path / "a.csv", tmp_path / "a.csv", overwrite=True)


def test_degrees_are_rounded_and_a_floor_is_dropped_on_request(run):
    files = {
        "rss.csv": "-61.5,-64,-100\n-61.7,-64.2,-79\n",
        "codes.csv": "Label,Ant1,Ant2,Ant3\nb0,0,0,0\nb1,0,37.3,74.6\nb2,-0.0,-37.3,359\n",
    }
    options = {"units": ["deg", "db"], "across": "setting", "down": "theta_deg=-5:10"}
    with pytest.raises(InputError, match=r"line 3: `Ant2` is 37.3.*--round"):
        run(files, **options)
    stored = run(files, round_codes=True, floor_db=-100, **options)
    (batch,) = stored.readings
    assert batch.settings.phase.tolist() == [[0, 0, 0], [0, 3, 7], [0, 29, 0]]
    assert batch.directions.theta_deg.tolist() == [-5, 5]
    expected = [[-61.5, -61.7], [-64, -64.2], [np.nan, -79]]
    np.testing.assert_allclose(10 * np.log10(batch.values[:, 0, :, 0]), expected)
    assert "1 reading at the floor" in stored.summary["left_out"]
    assert any("by up to 4.2°" in text for text in stored.summary["warnings"])


@pytest.mark.parametrize(
    ("title", "cell", "power"),
    [
        ("mag(GainTotal) []", 4, 4),
        ("mag(DirTotal) [] - Freq='10GHz'", 4, 4),
        ("RealizedGainTotal []", 4, 4),
        ("dB(GainTheta) []", 10, 10),
        ("mag(rETotal) [mV] - Phi='0deg'", 2000, 4),
        ("mag(rETotal) [kV]", 0.002, 4),
        ("dB10(rETotal) []", 10, 100),
        ("dB20(GainTotal) []", 20, 10),
    ],
)
def test_the_sizes_in_hfss_reports(run, title, cell, power):
    (batch,) = run({"el0.csv": f'"Theta [deg]","{title}"\n0,{cell}\n'}).readings
    assert batch.values.item() == pytest.approx(power)


@pytest.mark.parametrize(
    "content",
    [
        {
            "el0.txt": "Theta [deg.]  Phi   [deg.]  Abs(Dir.)[      ]   Abs(Theta)[      ]  "
            "Phase(Theta)[deg.]  Abs(Phi  )[      ]  Phase(Phi  )[deg.]  Ax.Ratio[      ]\n"
            "---------\n 10.000  0.000  4.04  4.0  90.000  0.04  180.000  10\n"
        },
        {"el0.cut": "Field data in cuts\n10 1 1 0 1 1 2\n0 2 -0.2 0\n"},
        {"el0.csv": "Theta [deg],rETheta [V],rEPhi [mV],dB(GainTotal) []\n10,0 + 2i,-200 + 0i,6\n"},
    ],
    ids=["CST", "GRASP", "HFSS"],
)
def test_both_polarisations_from_a_solver(run, content):
    (batch,) = run(content, project=PROJECT.with_values({"element.type": "dipole"})).readings
    assert batch.values.ravel() == pytest.approx([2j, -0.2])
    assert batch.directions.theta_deg.tolist() == [10]


def star(through):
    """A Touchstone file of a divider whose common port is the first."""
    s = np.full((4, 4), 0.01 + 0j)
    s[0, 1:] = s[1:, 0] = through
    return "# GHz S RI R 50\n10 " + "\n".join(" ".join(map(str, row)) for row in s.view(float))


def test_a_network_with_its_common_port_first(run):
    turn = np.exp(2j * np.pi / 32 * np.array([[0, 0, 0], [0, 10, 20]]))
    files = {"000000.s4p": star(0.4 * turn[0]), "000A14.s4p": star(0.4 * turn[1])}
    with pytest.raises(InputError, match=r"port 1 looks like the common port.*--probe-port 1"):
        run(files)
    assert "names that was not read" in " ".join(run(files, probe_port=1).summary["warnings"])
    (batch,) = run(files, probe_port=1, names="{p0:2x}{p1:2x}{p2:2x}").readings
    assert (batch.settings.on.sum(axis=1) == 1).all()
    codes = batch.settings.phase.sum(axis=1)
    assert codes.tolist() == [0, 0, 0, 0, 10, 20]
    assert batch.values.ravel() == pytest.approx(0.4 * np.exp(2j * np.pi / 32 * codes))


@pytest.mark.parametrize("meshed", [False, True])
def test_a_matlab_grid_of_every_code(run, meshed):
    element, phase, atten = np.mgrid[0:3, 0:4, 0:5]
    codes = (
        {"phase_code": phase, "atten_code": atten}
        if meshed
        else {"phase_code": range(4), "atten_code": range(5)}
    )
    (batch,) = run(
        {"a.mat": codes | {"S21": element + phase / 10 + 1j * atten}}, others="off"
    ).readings
    held = batch.settings
    expected = held.on.argmax(axis=1) + held.phase.sum(axis=1) / 10 + 1j * held.atten.sum(axis=1)
    assert len(held) == 60
    assert batch.values.ravel() == pytest.approx(expected)


def test_a_panels_codes_as_matlab_grids(run):
    panel = {"layout": "rectangular", "rows": 2, "columns": 3, "spacing": "15 mm"}
    grids = np.arange(30).reshape(5, 2, 3)
    for stored in (grids, grids.T):
        files = {"a.mat": {"phase_codes": stored, "power_dbm": DB[0]}}
        (batch,) = run(files, project=PROJECT.with_values({"array": panel})).readings
        assert batch.settings.phase.ravel().tolist() == list(range(30))


def test_azimuth_and_elevation(run):
    text = "element,Az (deg),El (deg),re,im\n0,30,0,1,0\n0,0,30,2,0\n0,-90,45,3,0\n"
    (batch,) = run({"a.csv": text}).readings
    order = batch.values.real.ravel().argsort()
    half, root = np.sqrt(0.75), np.sqrt(0.5)
    expected = [[0.5, 0, half], [0, 0.5, half], [-root, root, 0]]
    np.testing.assert_allclose(batch.directions.unit()[order], expected, atol=1e-6)


SCANNER = PROJECT.with_values({"bench.positioner": {"axes": "x-y", "distance": "60 mm"}})
PLACES_MM = [(x, y) for y in (-12.7, 0, 25.4) for x in (-127, 0, 12.7, 254)]
ONE_SETTING = {"codes.csv": "setting,p0,p1,p2\n0,1,2,3\n"}
SCANS = {
    "matrix": {
        "a.csv": table(
            "Y (mm)\\X (mm),-127,0,12.7,254",
            [(y, *(x + 1j * (y + 1) for x, _ in PLACES_MM[:4])) for _, y in PLACES_MM[::4]],
        )
    },
    "table": {
        "a.csv": table("x_mm,Y (in),z_cm,re,im", [(x, y / 25.4, 6, x, y + 1) for x, y in PLACES_MM])
    },
    "blocks": {
        "a.csv": "".join(
            f"HEADER,Point,Date\n,{n},2020/01/01\nX (mm),Y (mm),Roll\n{x},{y},0\n"
            "Bias settings\n1.2,1.3,1,1,1,1\n"
            f"Freq,S11 re,S11 im,S21 re,S21 im\n9e9,1,1,0,0\n1e10,1,1,{x},{y + 1}\n"
            for n, (x, y) in enumerate(PLACES_MM)
        )
    },
    "matlab": {
        "a.mat": {
            "x_mm": [x for x, _ in PLACES_MM[:4]],
            "y_mm": [y for _, y in PLACES_MM[::4]],
            "E": np.reshape([x + 1j * (y + 1) for x, y in PLACES_MM], (3, 4)),
        }
    },
}


@pytest.mark.parametrize("form", SCANS)
def test_a_planar_scan_is_stored_as_the_directions_of_its_places(run, form):
    stored = run(SCANS[form] | ONE_SETTING, project=SCANNER)
    assert stored.summary["scan"]["x_m"] == pytest.approx([-0.127, 0.254])
    (batch,) = stored.readings
    x, y, z = batch.directions.unit().T
    assert len(x) == len(PLACES_MM)
    np.testing.assert_allclose(60 * x / z + 1j * (60 * y / z + 1), batch.values.ravel(), atol=1e-9)
    with pytest.raises(InputError, match=r'position.*axes = "x-y" and its distance'):
        run(SCANS[form] | ONE_SETTING)


def test_a_scan_must_be_at_the_projects_distance(run):
    project = SCANNER.with_values({"bench.positioner.distance": "3 lambda"})
    with pytest.raises(InputError, match=r"z = 60 mm.*distance is 89.9"):
        run(SCANS["table"] | ONE_SETTING, project=project)
