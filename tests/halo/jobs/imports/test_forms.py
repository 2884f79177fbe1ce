"""Every accepted form of the same measurements must give the same readings."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from drivers.errors import InputError
from halo.jobs.imports import import_measurements
from halo.project.project import parse_project
from halo.runs import open_run

PROJECT = parse_project(
    'frequency = "10 GHz"\n[array]\nlayout = "linear"\nelements = 3\nspacing = "0.5 lambda"\n'
    "[[beam]]\ntheta = 0\n",
    "line.toml",
    Path(),
)
RNG = np.random.default_rng(0)
THETA = [-30, -10, 0, 20, 45]
FIELD = RNG.normal(size=(3, 5)) + 1j * RNG.normal(size=(3, 5))
DB, DEG = 20 * np.log10(abs(FIELD)), np.angle(FIELD, deg=True)
PHASE, ATTEN = RNG.integers(0, 32, (2, 5, 3))
CELLS = [(n, d) for n in range(3) for d in range(5)]


def table(header, rows, delimiter=","):
    return "\n".join([header, *(delimiter.join(map(str, row)) for row in rows)]) + "\n"


def s2p(value):
    row = f"0 0 {value.real} {value.imag} 0 0 0 0"
    return f"# GHz S RI R 50\n9 {row}\n11 {row}\n"


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            stored = np.atleast_2d(value).T
            if np.iscomplexobj(stored):
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            file[f"scan/{name}"] = stored
            file[f"scan/{name}"].attrs["MATLAB_class"] = np.bytes_("double")


@pytest.fixture
def run(tmp_path_factory):
    def imported(files, only=None, project=PROJECT, **options):
        folder = tmp_path_factory.mktemp("data")
        for name, content in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            if isinstance(content, str):
                (folder / name).write_text(content, encoding="utf-8")
            else:
                (save_v73 if "73" in name else savemat)(folder / name, content)
        if "codes.csv" in files:
            options["settings"] = folder / "codes.csv"
        import_measurements(project, folder / (only or ""), folder / "run.h5", **options)
        return open_run(folder / "run.h5")

    return imported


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
    files, options = ELEMENT_FORMS[form]
    (batch,) = run(files, **options).readings
    assert batch.directions.theta_deg.tolist() == THETA
    assert not batch.directions.phi_deg.any()
    assert (batch.settings.on == np.eye(3)).all()
    np.testing.assert_allclose(batch.values[:, 0, :, 0], FIELD)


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
