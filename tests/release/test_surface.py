"""A program written against release 0.1.0 keeps working."""

import ast
import functools
import json

import pytest

import halo
from halo.project.schema import all_keys
from tests.release import probes, surface


def arguments(signature):
    """The positional and the keyword-only parameters, each as (name, default)."""
    found = ast.parse(f"def f{signature.strip()}: ...").body[0].args
    defaults = [None] * (len(found.args) - len(found.defaults)) + found.defaults
    return (
        [(a.arg, d and ast.unparse(d)) for a, d in zip(names, values, strict=True)]
        for names, values in ((found.args, defaults), (found.kwonlyargs, found.kw_defaults))
    )


def test_every_public_name_remains():
    assert set(surface.NAMES.split()) <= set(halo.__all__)
    for error in (halo.InputError, halo.InstrumentError, halo.Stopped):
        assert issubclass(error, halo.HaloError)


@pytest.mark.parametrize("name", surface.SIGNATURES)
def test_every_call_that_worked_still_binds(name):
    function = functools.reduce(getattr, name.split("."), halo)
    positional, keywords = arguments(surface.SIGNATURES[name])
    now_positional, now_keywords = arguments(probes.parameters(function))
    assert now_positional[: len(positional)] == positional
    assert set(keywords) <= {*now_positional, *now_keywords}
    added = {*now_positional, *now_keywords} - {*positional, *keywords}
    assert all(default is not None for _, default in added)


@pytest.mark.parametrize("command", surface.FLAGS)
def test_every_flag_remains(command):
    then, now = surface.FLAGS[command].split(), probes.flags()[command]
    assert set(then) <= set(now)
    places = [[word for word in words if word.isupper()] for words in (then, now)]
    assert places[1][: len(places[0])] == places[0]


def test_every_project_key_remains():
    assert set(surface.PROJECT_KEYS.split()) <= set(all_keys())


@pytest.mark.slow
def test_every_json_key_remains(stored):
    for name, command in probes.COMMANDS.items():
        lost = set(surface.JSON_KEYS[name].split()) - probes.key_paths(probes.json_of(command))
        assert not lost, name


def test_results_keep_their_members(stored):
    result = halo.load_result("twin.h5")
    again = halo.Result(result.summary, result.arrays)
    assert (again.sll_db, again.met, again.path) == (result.summary["sll_db"], True, None)
    assert again.summary == result.summary
    assert (
        again.settings.phase.shape == again.settings.on.shape == again.excitations.shape == (1, 6)
    )
    assert again.positions_m.shape == (6, 3)
    assert halo.resume("twin.h5").summary == result.summary
    assert halo.resume("calibrate.h5").arrays["gain"].shape == (1, 6)

    applied = halo.apply("line.toml", backend="virtual-bench")
    assert isinstance(applied, dict) and json.loads(json.dumps(applied))["left_on"] is False
    findings = halo.doctor("line.toml")
    assert isinstance(findings, list) and findings[0].status == "ok"
    assert halo.measure("line.toml").arrays["values"].ndim == 4
