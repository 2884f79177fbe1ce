"""The hfss backend against the strict fake. Nothing here has met a real AEDT."""

import json
import sys
from contextlib import closing

import numpy as np
import pytest

pytest.importorskip("ansys.aedt.core")

import ansys.aedt.core as pyaedt
from ansys.aedt.core.internal.aedt_versions import aedt_versions
from ansys.aedt.core.internal.desktop_sessions import _desktop_sessions

from drivers.backend import Request, Settings, collect
from drivers.cache import cache_root
from drivers.control import Control
from drivers.directions import Directions
from drivers.errors import InputError, InstrumentError, Stopped
from halo.backends.hfss import diagnose, open_backend
from halo.project import parse_project
from sim_backends.array.model import predict
from tests.drivers.hfss.fake_aedt import Aedt
from tests.drivers.hfss.fake_designs import ETA, Exported, Line

PROJECT = """
frequency = "10 GHz"
backend = "hfss"
[hfss]
project = "my array.aedt"
step = 6
[channels]
phase_bits = "continuous"
atten_bits = "continuous"
"""
CUT = Directions.of(np.arange(-90, 91, 2), 0)
UNIFORM = Request(Settings.of(np.zeros(6)), CUT)


@pytest.fixture
def machine(tmp_path, monkeypatch):
    made = []

    def machine(design=None, **options):
        made.append(Aedt(monkeypatch, tmp_path, design or Line(), **options))
        return made[-1]

    yield machine
    assert not any(aedt.mistakes for aedt in made)


def project_for(aedt, **values):
    values = {"hfss.ports": aedt.design.names} | {
        k.replace("__", "."): v for k, v in values.items()
    }
    return parse_project(PROJECT, "job.toml", aedt.path.parent, values)


def opened(aedt, control=None, **values):
    return closing(open_backend(project_for(aedt, **values), 0, control or Control()))


def random_settings(count, channels):
    rng = np.random.default_rng(0)
    return Settings.of(rng.uniform(0, 360, (count, channels)), rng.uniform(0, 9, (count, channels)))


@pytest.mark.parametrize("version", ["2023.2", "2025.1"])
@pytest.mark.parametrize("kind", ["Modal", "Terminal"])
def test_both_loops_give_the_true_field_for_the_mapped_ports(machine, kind, version):
    design = Line(kind)
    aedt, order = machine(design, version=version), [4, 0, 2, 3]
    settings = random_settings(2, 4)
    values = {"frequency": ["10 GHz", "10.5 GHz"], "hfss.sweep": "Sweep"}
    with opened(aedt, hfss__ports=[design.names[n] for n in order], **values) as backend:
        read = collect(backend, Request(settings, CUT)).values
        model = backend.export_model()
        assert backend.solver_calls == 3

    waves = np.zeros(6, complex)
    waves[order] = 10 ** (-settings.atten[1] / 20) * np.exp(1j * np.radians(settings.phase[1]))
    volts = design.far_field(design.variables, 10.5e9, waves, CUT.theta_deg, CUT.phi_deg)
    assert read[1, 1] == pytest.approx(volts * np.sqrt(2 * np.pi / ETA / design.unit_w), abs=1e-8)
    assert predict(model, settings, CUT) == pytest.approx(read, abs=0.02)
    expected = design.s_matrix(design.variables, 10.5e9)[np.ix_(order, order)]
    assert model.s_matrix[1] == pytest.approx(expected, abs=1e-9)


def test_scattered_directions_need_only_one_sphere(machine):
    aedt, rng = machine(), np.random.default_rng(1)
    at = Directions.of(rng.uniform(-180, 180, 100), rng.uniform(0, 360, 100))
    with opened(aedt) as backend:
        read = collect(backend, Request(UNIFORM.settings, at)).values[0, 0]
        assert [len(each.spheres) for each in aedt.desktop.projects.values()] == [2]
    volts = aedt.design.far_field(aedt.design.variables, 10e9, np.ones(6), at.theta_deg, at.phi_deg)
    assert read == pytest.approx(volts * np.sqrt(2 * np.pi / ETA), abs=1e-5)


@pytest.mark.parametrize(
    ("metadata", "kind", "version", "frequency"),
    [
        ("patch_2x2/hfss_metadata.xml", "Terminal", "2024.1", "21 GHz"),
        ("patch_4x16/exportelement.txt", "Modal", "2023.2", "3.5 GHz"),
        ("horn_2x5/eep.txt", "Modal", "2023.2", None),
    ],
)
def test_the_self_test_passes_on_real_exports(machine, shared, metadata, kind, version, frequency):
    design = Exported(shared / "data/hfss" / metadata, kind)
    aedt = machine(design, version=version)
    project = project_for(aedt, frequency=frequency or f"{design.frequencies_hz[0]} Hz")
    findings = diagnose(project, Control())
    assert [each.status for each in findings] == ["ok"] * 6, findings
    assert not aedt.solves


def test_a_suspect_export_is_named(machine, shared):
    design = Exported(shared / "data/hfss/patch_2x2/hfss_metadata.xml", "Terminal")
    events = []
    values = {"frequency": "26 GHz", "hfss.sweep": "Sweep"}
    with opened(machine(design), Control(events.append), **values) as backend:
        backend.export_model()
    assert any("exportfield_0.ffd is suspect" in event.text for event in events)


def test_a_cached_export_needs_no_aedt_and_a_changed_project_does(machine):
    aedt = machine()
    for ports in (aedt.design.names, aedt.design.names[::-1]):
        with opened(aedt, hfss__ports=ports) as backend:
            backend.export_model()
    assert (aedt.starts, aedt.exports, backend.solver_calls) == (1, 1, 0)
    aedt.path.write_text(aedt.path.read_text().replace("15mm", "16mm"))
    with opened(aedt) as backend:
        assert backend.export_model().positions_m[1, 0] == pytest.approx(0.016)


def test_the_users_files_are_never_written(machine):
    aedt = machine(solved=False)
    before = aedt.path.read_bytes()
    with opened(aedt, hfss__variables={"pitch": "12 mm"}) as backend:
        collect(backend, UNIFORM)
    assert aedt.path.read_bytes() == before
    assert {path.name for path in aedt.path.parent.iterdir()} == {"cache", "my array.aedt"}
    (copy,) = cache_root().rglob("*.aedt")
    assert json.loads(copy.read_text())["sources"]["P8:1"] == [1, 0]
    assert aedt.desktop.state == "closed"
    assert pyaedt.settings.release_on_exception

    # The copy was saved at 12 mm, which the next run must not inherit.
    with opened(aedt) as backend:
        assert backend.export_model().positions_m[1, 0] == pytest.approx(0.015)


def test_attaching_leaves_the_desktop_open_with_the_sources_applied(machine):
    aedt = machine()
    theirs, before = aedt.user_opens_project(), aedt.path.read_bytes()
    for _ in range(2):
        with opened(aedt, hfss__attach=True) as backend:
            backend.export_model()
            collect(backend, UNIFORM)
    assert (aedt.desktop.state, aedt.starts, aedt.exports) == ("released", 0, 1)
    assert list(aedt.projects) == ["my array"] and list(theirs.spheres) == ["halo0"]
    assert theirs.sources["P9:1"] == [1, 0] and aedt.path.read_bytes() == before

    theirs.variables["pitch"] = "17mm"
    theirs.add_solution()
    with opened(aedt, hfss__attach=True) as backend:
        assert backend.export_model().positions_m[1, 0] == pytest.approx(0.017)


def test_a_desktop_that_the_calling_script_holds_is_left_connected(machine, monkeypatch):
    aedt = machine()
    monkeypatch.setitem(_desktop_sessions, 1, object())
    with opened(aedt) as backend:
        collect(backend, UNIFORM)
    assert aedt.desktop.state == "connected" and not aedt.desktop.projects


def test_a_copy_left_locked_is_not_broken_into(machine):
    aedt = machine()
    with opened(aedt) as first:
        first.connect()
        with opened(aedt) as second:
            assert second.connect().path != first.connect().path


@pytest.mark.parametrize("ending", [Stopped, InstrumentError])
def test_a_solve_ends_at_a_stop_or_the_deadline(machine, ending):
    aedt, control = machine(solved=False), Control()
    aedt.endless, aedt.on_solve = True, control.stop if ending is Stopped else None
    with opened(aedt, control, hfss__timeout="10 ms") as backend, pytest.raises(ending):
        backend.export_model()
    assert not aedt.solving and aedt.desktop.state == "closed"
    assert not list(cache_root().glob("hfss-v1/*"))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"hfss.project": "my aray.aedt"}, "did you mean my array.aedt"),
        ({"hfss.project": "a.aedtz"}, "must be an .aedt file"),
        ({"hfss.design": "Arr"}, 'job.toml.*design: there is no "Arr"; HFSS has "Array"'),
        ({"hfss.setup": "S"}, 'setup: there is no "S"; HFSS has "Setup1"'),
        ({"hfss.sweep": "S"}, 'sweep: there is no "S"; HFSS has "LastAdaptive", "Sweep"'),
        ({"hfss.ports": ["P8"]}, 'did you mean "P8:1"'),
        ({"hfss.ports": ["P8:1", "P8:1"]}, "listed twice"),
        ({"hfss.ports": None}, "hfss.ports: is missing"),
        ({"hfss.variables.pich": "3 mm"}, 'variables: there is no "pich"'),
        ({"hfss.variables.pitch": ["3 mm", "1 cm"]}, "same unit"),
        ({"hfss.variables.pitch": "3,5 mm"}, "must be a value such as"),
        ({"hfss.attach": True}, "is not open in AEDT"),
        ({"hfss.attach": True, "hfss.variables.pitch": "3 mm"}, "remove attach"),
    ],
)
def test_wrong_names_are_refused_before_anything_is_solved(machine, values, message):
    aedt = machine(solved=False)
    with pytest.raises(InputError, match=message), opened(aedt, **values) as backend:
        backend.export_model()
    assert not aedt.solves and not aedt.edits
    assert not aedt.starts or aedt.desktop.state == "closed"


def test_a_frequency_without_fields_is_named(machine):
    with (
        opened(machine(), frequency="10.5 GHz") as backend,
        pytest.raises(InstrumentError, match=r"no far field at 10\.5GHz in Setup1 : LastAdaptive"),
    ):
        backend.export_model()


def test_what_is_missing_is_said(machine, monkeypatch, capsys):
    project = project_for(machine())
    monkeypatch.setattr(aedt_versions, "_installed_versions", {})
    assert "AEDT was not found" in diagnose(project, Control())[-1].text
    monkeypatch.setitem(sys.modules, "ansys.aedt.core", None)
    assert "halo-array[hfss]" in diagnose(project, Control())[-1].text
    assert capsys.readouterr().out == ""


def test_the_doctor_lists_ports_in_natural_order_and_starts_no_solve(machine):
    aedt = machine(solved=False)
    listing = diagnose(project_for(aedt, hfss__ports=None), Control())[-1]
    assert listing.fix.endswith(f"ports = {json.dumps(aedt.design.names)}")
    unsolved = diagnose(project_for(aedt), Control())[-1]
    assert (unsolved.subject, unsolved.status, aedt.solves) == ("solution", "warning", [])


def test_the_doctor_catches_a_wrong_port_impedance(machine):
    findings = diagnose(project_for(machine(Line("Terminal")), coupling__load=75), Control())
    assert (findings[-1].subject, findings[-1].status) == ("superposition", "failed")


def test_the_fake_holds_calls_to_pyaedts_signatures(machine):
    with opened(machine()) as backend:
        app = backend.connect()._app
        with pytest.raises(TypeError):
            app.insert_infinite_sphere(x_start=0)
        with pytest.raises(AttributeError):
            app.data_real()


@pytest.mark.parametrize(("kind", "port"), [("Modal", "P:1"), ("Terminal", "P_T1")])
def test_a_finite_array_is_driven_cell_by_cell(machine, kind, port):
    design = Line(kind)
    design.names = [f"A[1,{cell}]{port}" for cell in range(1, 7)]
    findings = diagnose(project_for(machine(design)), Control())
    assert [each.status for each in findings] == ["ok"] * 6
    assert findings[3].text == "6 of 6 sources are mapped"


def test_attaching_finds_an_older_aedt_and_starts_none(machine, monkeypatch):
    aedt = machine(version="2024.1")
    monkeypatch.setattr(aedt_versions, "_installed_versions", {"2025.2": "new", "2024.1": "old"})
    with opened(aedt, hfss__attach=True) as backend, pytest.raises(InputError, match="no AEDT is"):
        backend.connect()
    aedt.user_opens_project()
    with opened(aedt, hfss__attach=True) as backend:
        assert backend.connect().version == "2024.1"
    assert aedt.starts == 0
