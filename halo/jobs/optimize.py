"""`halo optimize`: choose a loop, run it, and describe what it found."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, get_args

import numpy as np

from drivers.arrays import Complexes
from drivers.backend import Backend
from drivers.control import Control, Notice
from drivers.errors import InputError
from halo.backends import OpenModel, Simulated, Solver
from halo.backends.bench import chosen_bench
from halo.goals.evaluator import PatternEvaluator
from halo.goals.sampling import fine
from halo.jobs.session import Outcome, Session, execute
from halo.loops.direct import run_direct
from halo.loops.model import run_on_model, run_on_solver
from halo.loops.result import LoopResult
from halo.optimisers import METHODS, method_settings
from halo.project import Project, ProjectLike, load
from halo.project.network import touchstone_transfer
from halo.project.schema import suggestion
from halo.project.sections.search import Loop
from halo.results import Result
from halo.results.curves import curves
from halo.results.verdict import figures_on, phasors, truth_summary, verdict, worst_of
from halo.runs.naming import run_path
from halo.synthesis import SearchPlan, steer
from sim_backends.feeds.butler import back_solve, butler, commutation_steps_deg, sector_switches

DIRECT_METHOD = "ga"
FAINT_DB = -20.0


def plan_of(
    project: Project, method: str | None, loop: str | None
) -> tuple[SearchPlan, str | None]:
    """The checked plan and loop, from the arguments or else the project's [search] table."""
    table = project.spec.search
    loop, chosen = loop or table.loop, method or table.method
    if loop is not None and loop not in get_args(Loop):
        raise InputError(f"there is no loop {loop!r}: {suggestion(loop, get_args(Loop))}")
    if chosen not in ("auto", *METHODS):
        text = f"there is no method {chosen!r}: {suggestion(chosen, ['auto', *METHODS])}"
        raise InputError(text) if method else project.error("search.method", text)
    if chosen == "auto" and loop == "direct":
        chosen = DIRECT_METHOD
    # Settings written for one method say nothing about another chosen on the command line.
    settings = table.settings if table.method in (chosen, "auto") else {}
    if chosen != "auto":
        try:
            method_settings(chosen, settings)
        except InputError as error:
            raise project.error("search.settings", str(error)) from None
    plan = SearchPlan(
        chosen, table.effort, table.population, table.generations, table.start, settings
    )
    return plan, loop


def _loop_function(session: Session, loop: str) -> Callable[[Session, SearchPlan, Any], LoopResult]:
    variables = session.project.spec.variables
    moving = variables.ring_gap or variables.spacing or variables.row_spacing
    if moving and not (loop == "model" and isinstance(session.backend, OpenModel)):
        raise session.project.error(
            "variables", "geometry can vary only on the analytic or coupled model, with no --loop"
        )
    if loop == "direct":
        return run_direct
    if isinstance(session.backend, Solver):
        return run_on_solver
    if loop == "model":
        return run_on_model
    from halo.loops.twin import run_twin

    return run_twin


def _network_inputs(project: Project, excitation: Complexes) -> dict[str, Any]:
    """What the feed network must be driven with to give each beam's element excitations."""
    feed, elements = project.spec.feed, excitation.shape[1]
    active = feed.active or elements
    outputs = excitation @ sector_switches(elements, active, feed.first_active)
    ideal = feed.back_solve == "butler"
    transfer = butler(active) if ideal else touchstone_transfer(project, active)[0]
    inputs = back_solve(transfer, outputs)
    miss = np.abs(inputs @ transfer.T - outputs).max() / np.abs(outputs).max()
    found = {"network_inputs": [phasors(row) for row in inputs], "network_residual": round(miss, 9)}
    return found | ({"commutation_step_deg": commutation_steps_deg(active)} if ideal else {})


def _describe(session: Session, loop_result: LoopResult) -> Outcome:
    project, goal, beams = session.project, loop_result.goal, loop_result.settings
    evaluator = PatternEvaluator(goal, loop_result.model, fine(goal), every_figure=True)
    summary = verdict(loop_result, evaluator)
    steered = steer(loop_result.model, goal)
    summary["steered_sll_db"] = worst_of(
        goal, figures_on(loop_result.model, goal, steered), "sll_db"
    )
    if loop_result.bound_db is not None:
        on_model = summary.get("predicted_sll_db", summary["sll_db"])
        summary["bound_db"] = round(loop_result.bound_db, 4)
        summary["gap_db"] = round(on_model - loop_result.bound_db, 4)
    if isinstance(session.backend, Simulated):
        summary |= truth_summary(session.backend.truth, goal, beams)
    array = evaluator.whole[0]
    excitation = array.excitation(array.channels.weights(beams))
    if project.spec.feed.back_solve:
        summary |= _network_inputs(project, excitation)
    each = 1 + (goal.constraints.amplitude != "fixed")
    summary["controls"] = int(goal.on.any(axis=0).sum()) * each
    others = {"steered": steered}
    if not loop_result.exact:
        others["before"] = steer(goal.array, goal)
    arrays = {
        "phase_code": beams.phase,
        "atten_code": beams.atten,
        "on": beams.on,
        "excitation": excitation,
        "positions_m": goal.array.positions_m,
        **curves(loop_result, evaluator, others),
    }
    summary["cut"] = {"kind": goal.region.kind, "fixed_deg": goal.region.fixed_deg}
    if not goal.region.is_cut:
        summary["cut"]["fixed_deg"] = float(goal.patterns[0].centre.phi_deg[0])
    return Outcome(summary | loop_result.summary, arrays | loop_result.arrays)


def _warn_of_faint_beams(session: Session, summary: dict[str, Any]) -> None:
    if (summary["level_db"] or 0.0) < FAINT_DB:
        session.control.warn(
            f"the level is {summary['level_db']:.0f} dB: these weights mostly cancel, and "
            "will be sensitive to errors; max_level_loss under [goal] limits that"
        )


def run(session: Session, options: dict[str, Any]) -> Outcome:
    project = session.project
    plan, loop = plan_of(project, options.get("method"), options.get("loop"))
    loop = loop or ("model" if isinstance(session.backend, OpenModel) else "twin")
    run_loop = _loop_function(session, loop)
    if project.draws_array:
        for text in project.warnings(project.goal):
            session.control.warn(text)
    loop_result = run_loop(session, plan, np.random.default_rng(session.seed))
    outcome = _describe(session, loop_result)
    head = {
        "project": project.name,
        "backend": session.capabilities.name,
        "hardware": session.capabilities.hardware,
        "loop": loop,
        "method": plan.method,
        "seed": session.seed,
        "cuts": session.cuts,
        "readings": session.readings,
        "evaluations": loop_result.evaluations,
    }
    if isinstance(session.backend, Solver):
        head["solver_calls"] = session.backend.solver_calls
    _warn_of_faint_beams(session, outcome.summary)
    return replace(outcome, summary=head | outcome.summary)


def optimize(
    project: ProjectLike,
    *,
    backend: str | Backend | None = None,
    method: str | None = None,
    loop: str | None = None,
    seed: int | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    control: Control | None = None,
) -> Result:
    """Find the codes that meet a project's goal. An argument left out takes the project's value.

    The run is recorded in `out`. Without it, a run on real hardware or HFSS is recorded under a
    new name in the current folder, and any other run is not recorded.
    """
    project = load(project)
    plan_of(project, method, loop)
    if control and backend is None and chosen_bench(project) != project.spec.backend:
        control.emit(Notice("searching on the model; --backend bench uses the project's bench"))
    path: Path | None = run_path(project, "optimize", backend, out)
    outcome = execute(
        "optimize",
        project,
        {"method": method, "loop": loop},
        backend=backend,
        seed=project.spec.seed if seed is None else seed,
        out=path,
        overwrite=overwrite,
        control=control,
    )
    return Result(outcome.summary, outcome.arrays, path)
