"""A strict stand-in for AEDT.

Every attribute that halo touches must exist on the installed pyaedt's class, and every call must
bind to the real signature, whose defaults then apply. `edit_sources` and `SolutionData` are
pyaedt's own code. Whatever real AEDT would do silently and wrongly is recorded in `mistakes`.
"""

import inspect
import json
import re
from pathlib import Path
from types import SimpleNamespace

import ansys.aedt.core as pyaedt
import numpy as np
from ansys.aedt.core.application.analysis import AvailableVariations
from ansys.aedt.core.application.variables import VariableManager
from ansys.aedt.core.generic import general_methods
from ansys.aedt.core.internal.aedt_versions import aedt_versions
from ansys.aedt.core.modules.boundary.hfss_boundary import FarFieldSetup
from ansys.aedt.core.visualization.post.post_common_3d import PostProcessor3D
from ansys.aedt.core.visualization.post.solution_data import SolutionData

REAL_DESKTOP, REAL_HFSS = pyaedt.Desktop, pyaedt.Hfss
SOLUTIONS = ["Setup1 : LastAdaptive", "Setup1 : Sweep"]


def arguments(function, args, kwargs):
    bound = inspect.signature(function).bind(None, *args, **kwargs)
    bound.apply_defaults()
    return dict(list(bound.arguments.items())[1:])


class Strict:
    def __init__(self, real, fake):
        vars(self).update(real=real, fake=fake)

    def __getattr__(self, name):
        member = inspect.getattr_static(self.real, name)
        answer = getattr(self.fake, name)
        if isinstance(member, property):
            return answer
        return lambda *args, **kwargs: answer(**arguments(member, args, kwargs))

    def __setattr__(self, name, value):
        raise AssertionError(f"halo set {name}")

    def __getitem__(self, name):
        return self.__getattr__("__getitem__")(name)

    def __setitem__(self, name, value):
        self.__getattr__("__setitem__")(name, value)


def quantity(text, *units):
    number, unit = re.fullmatch(r"([-+\d.e]+)(\w+)", text).groups()
    assert unit in units, f"{text} is not in {units}"
    return float(number)


class Aedt:
    """The machine: a project on disk, and perhaps a desktop that the user has running."""

    def __init__(self, monkeypatch, folder, design, version="2025.1", solved=True):
        self.design, self.version = design, version
        self.projects, self.mistakes = {}, []
        self.running, self.starts, self.exports, self.edits = False, 0, 0, 0
        self.solves, self.on_solve, self.endless, self.solving = [], None, False, False
        self.path = folder / "my array.aedt"
        self.path.write_text(json.dumps({"variables": design.variables, "sources": {}}))
        if solved:
            Project(self.path).add_solution()
        monkeypatch.setattr(pyaedt, "Desktop", self._desktop)
        monkeypatch.setattr(pyaedt, "Hfss", self._hfss)
        monkeypatch.setattr(aedt_versions, "_installed_versions", {version: str(folder)})
        monkeypatch.setattr(general_methods, "active_sessions", self._sessions)
        monkeypatch.setattr("drivers.hfss.design.SOLVE_POLL_S", 0.0)
        monkeypatch.setenv("HALO_CACHE", str(folder / "cache"))

    def user_opens_project(self):
        self.running = True
        self.path.with_suffix(".aedt.lock").touch()
        self.projects[self.path.stem] = Project(self.path)
        return self.projects[self.path.stem]

    def _sessions(self, version=None, student_version=False, non_graphical=None):
        return {4711: 50051} if self.running and version in (None, self.version) else {}

    def _desktop(self, *args, **kwargs):
        given = arguments(REAL_DESKTOP.__init__, args, kwargs)
        assert not pyaedt.settings.release_on_exception
        assert given["close_on_exit"] is False, "pyaedt would close the desktop at exit"
        sought = given["version"] or max(aedt_versions.installed_versions)
        launched = given["new_desktop"] or not self._sessions(sought)
        self.starts += launched
        self.desktop = Desktop(self, {} if launched else self.projects, launched)
        return Strict(REAL_DESKTOP, self.desktop)

    def _hfss(self, *args, **kwargs):
        given = arguments(REAL_HFSS.__init__, args, kwargs)
        if given["project"] not in self.desktop.projects or given["design"] != "Array":
            self.mistakes.append("created a project or a design")
        return Strict(REAL_HFSS, Hfss(self, self.desktop.projects[given["project"]]))


class Project:
    def __init__(self, path):
        self.path, self.spheres, self.centred = path, {"halo0": None}, False
        saved = json.loads(path.read_text())
        self.variables, self.sources = saved["variables"], saved["sources"]
        self.results = path.with_suffix(".aedtresults") / "solved.json"

    def solutions(self):
        return json.loads(self.results.read_text()) if self.results.exists() else []

    def add_solution(self):
        self.results.parent.mkdir(exist_ok=True)
        self.results.write_text(json.dumps([*self.solutions(), self.variables]))

    def save(self):
        self.path.write_text(json.dumps({"variables": self.variables, "sources": self.sources}))


class Desktop:
    is_grpc_api = True

    def __init__(self, aedt, projects, launched):
        self.aedt, self.projects, self.launched_by_pyaedt = aedt, projects, launched
        self.aedt_version_id, self.state = aedt.version, "connected"
        self.odesktop = SimpleNamespace(CloseProject=self._close)

    @property
    def project_list(self):
        return list(self.projects)

    def project_path(self, project_name):
        return str(self.projects[project_name].path.parent)

    def design_list(self, project):
        return ["Array"] if project in self.projects else []

    def load_project(self, project_file, design_name):
        path = Path(project_file)
        path.with_suffix(".aedt.lock").touch(exist_ok=False)
        self.projects[path.stem] = Project(path)
        return True

    def _close(self, name):
        self.projects.pop(name).path.with_suffix(".aedt.lock").unlink()

    def release_desktop(self, close_projects, close_on_exit):
        if (close_projects or close_on_exit) and not self.launched_by_pyaedt:
            self.aedt.mistakes.append("closed the user's desktop or projects")
        self.state = "closed" if close_on_exit else "released"


class Hfss:
    design_name, setup_names, existing_analysis_sweeps = "Array", ("Setup1",), SOLUTIONS

    def __init__(self, aedt, project):
        self.aedt, self.project, self.design = aedt, project, aedt.design
        self.solution_type = self.design.kind
        # Of a finite array, these are the unit cell's.
        self.excitation_names = sorted({name.split("]")[-1] for name in self.design.names})
        self.osolution = SimpleNamespace(EditSources=self._edit, ExportNetworkData=self._network)
        self.post = Strict(PostProcessor3D, self)
        self.available_variations = Strict(AvailableVariations, self)
        self.variable_manager = Strict(VariableManager, self)
        self.independent_variable_names = list(project.variables)

    def __getitem__(self, variable_name):
        return self.project.variables[variable_name]

    def __setitem__(self, variable_name, variable_value):
        if variable_name not in self.project.variables:
            self.aedt.mistakes.append(f"created the variable {variable_name}")
        self.project.variables[variable_name] = variable_value

    def nominal_variation(self, dependent_params, expressions):
        assert not dependent_params
        return dict(self.project.variables)

    def save_project(self, file_name, **_):
        assert file_name is None
        self.project.save()

    def analyze_setup(self, name, blocking, **_):
        assert name in self.setup_names and not blocking
        self.project.save()  # as AEDT does
        variables = self.project.variables
        if variables not in self.project.solutions():
            if self.aedt.on_solve:
                self.aedt.on_solve()
            self.aedt.solves.append(dict(variables))
            self.aedt.solving = True
        return True

    @property
    def are_there_simulations_running(self):
        if self.aedt.solving and not self.aedt.endless:
            self.aedt.solving = False
            if self.design.solves(self.project.variables):
                self.project.add_solution()
            return 1.0
        return float(self.aedt.solving)

    def stop_simulations(self, clean_stop):
        self.aedt.solving = False

    def get_all_sources(self):
        return list(dict.fromkeys(name.partition(":")[0] for name in self.design.names))

    def edit_sources(self, **given):
        return REAL_HFSS.edit_sources(self, **given)

    def _edit(self, command):
        options, *sources = (dict(zip(row[::2], row[1::2], strict=True)) for row in command)
        terminal = self.solution_type == "Terminal"
        assert options["IncludePortPostProcessing:="]
        assert not terminal or options["UseIncidentVoltage:="], "these are total voltages"
        assert sorted(source["Name:="] for source in sources) == sorted(self.design.names)
        self.aedt.edits += 1
        self.project.sources = {
            source["Name:="]: [
                quantity(source["Magnitude:="], "V" if terminal else "W"),
                quantity(source["Phase:="], "deg"),
            ]
            for source in sources
        }

    def insert_infinite_sphere(self, name, units, definition, **given):
        assert (units, definition) == ("deg", "Theta-Phi")
        while name in self.project.spheres:
            name += "_1"
        axes = []
        for axis in ("theta", "phi"):
            start, stop, step = (given[f"{axis}_{end}"] for end in ("start", "stop", "step"))
            assert type(step) is float and step > 0 and 0 <= start <= stop <= 360
            axes.append(start + step * np.arange(int((stop - start) / step + 1e-6) + 1))
        self.project.spheres[name] = axes
        sphere = SimpleNamespace(name=name, delete=lambda: self.project.spheres.pop(name))
        return Strict(FarFieldSetup, sphere)

    def _frequencies(self, solution, texts):
        """None unless the solution has them all."""
        assert solution in SOLUTIONS
        saved = self.design.frequencies_hz[: 1 if solution == SOLUTIONS[0] else None]
        wanted = [round(quantity(text, "GHz") * 1e9) for text in texts]
        solved = self.project.variables in self.project.solutions()
        return wanted if solved and set(wanted) <= set(saved) else None

    def get_solution_data(self, expressions, setup_sweep_name, variations, context, **given):
        assert given["report_category"] == "Far Fields"
        variables = self.project.variables
        assert variations == {**variables, "Freq": variations["Freq"]} | {
            "Theta": ["All"],
            "Phi": ["All"],
        }
        if not (frequencies := self._frequencies(setup_sweep_name, variations["Freq"])):
            return False
        (hz,), (theta, phi) = frequencies, self.project.spheres[context]
        phi, theta = (axis.ravel() for axis in np.meshgrid(phi, theta, indexing="ij"))
        size, phase_deg = np.array([self.project.sources[n] for n in self.design.names]).T
        waves = size ** (0.5 if self.solution_type == "Modal" else 1) * np.exp(
            1j * np.radians(phase_deg)
        )
        millivolts = 1e3 * self.design.far_field(variables, hz, waves, theta, phi)
        values = dict(zip(("rETheta", "rEPhi"), millivolts.T, strict=True))
        sweeps = {"Theta": theta, "Phi": phi, "Freq": np.full(len(phi), hz / 1e9)}
        raw = SimpleNamespace(
            GetDataExpressions=lambda: [name for name in expressions if name in values],
            GetSweepNames=lambda: list(sweeps),
            GetSweepValues=lambda name, si: sweeps[name],
            GetSweepUnits=lambda name: "GHz" if name == "Freq" else "deg",
            GetDesignVariableNames=lambda: list(variables),
            GetDesignVariableValue=lambda name, si: quantity(variables[name], "mm"),
            GetDesignVariableUnits=lambda name: "mm",
            GetDataUnits=lambda name: "mV",
            IsDataComplex=lambda name: True,
            GetRealDataValues=lambda name, si: values[name].real,
            GetImagDataValues=lambda name, si: values[name].imag,
        )
        return SolutionData([raw])

    def set_phase_center_per_port(self, coordinate_system):
        self.project.centred = True
        return True

    def _export(self, metadata, frequencies, setup, sphere, variations, output_dir):
        assert variations == self.project.variables and self.project.centred
        wanted, folder = self._frequencies(setup, frequencies), Path(output_dir)
        self.aedt.exports += 1
        self.design.export(
            folder, folder / metadata, variations, wanted, *self.project.spheres[sphere]
        )
        return True

    def export_antenna_metadata(
        self, export_element_pattern, export_objects, export_touchstone, export_power, **given
    ):
        assert self.aedt.version >= "2024.1" and export_element_pattern and export_power
        return self._export("Array.xml", **given)

    def export_element_pattern(self, element_name, **given):
        return self._export(f"{element_name}.txt", **given)

    def export_touchstone(self, setup, sweep, output_file, **_):
        assert f"{setup} : {sweep}" in SOLUTIONS
        if len(self.excitation_names) < len(self.design.names):
            return False
        self.design.touchstone(Path(output_file), self.project.variables)
        return output_file

    def _network(self, variation, solutions, kind, file, frequencies, renormalise, *rest):
        assert dict(re.findall(r"(\w+)='(.*?)'", variation)) == self.project.variables
        assert [each.replace(":", " : ") in SOLUTIONS for each in solutions] == [True]
        assert (kind, frequencies, renormalise, rest[1]) == (3, ["All"], False, "S")
        self.design.touchstone(Path(file), self.project.variables)
