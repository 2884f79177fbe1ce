"""`halo replay` and `halo follow`"""

import sys

import typer

from halo.cli import options


def replay(run: options.RunArgument, as_json: options.JsonOption = False) -> None:
    """Rerun a recorded job with no hardware, and check that it ends the same."""
    from drivers.errors import HaloError
    from halo.cli.display import print_json, watched
    from halo.cli.summary import print_any
    from halo.jobs.replay import replay

    with watched() as control:
        found = replay(run, control=control)
    if as_json:
        print_json(
            (found.outcome.summary if found.outcome else {})
            | {
                "run": str(run),
                "reproduced": found.reproduced,
                "exact": found.exact,
                "divergence": found.divergence,
                "batches": found.batches,
                "earlier_release": found.earlier_release,
                "departure": found.departure,
                "raw_sll_db": found.raw_sll_db,
            }
        )
    elif found.divergence is None:
        if found.outcome is not None:
            print_any(run, found.outcome, saved=False)
        print(found.conclusion(run))
    if as_json and found.earlier_release and found.divergence is None:
        print(found.conclusion(run), file=sys.stderr)
    if found.divergence is not None:
        raise HaloError(f"{run} diverges at {found.divergence}")


def follow(run: options.RunArgument) -> None:
    """Watch a run that another process is writing, until it ends."""
    from drivers.control import Notice, Progress
    from halo.cli.display import watched
    from halo.cli.summary import print_any
    from halo.results.stored import stored_result
    from halo.runs import follow_run
    from halo.runs.run import was_read

    told = 0
    with watched() as control:
        for now in follow_run(run, control=control):
            for entry in now.log[told:]:
                control.emit(Notice(entry.text, "info" if entry.level == "info" else "warning"))
            told = len(now.log)
            for step in {step.stage: step for step in now.progress}.values():
                control.emit(step)
            if now.readings:
                read = was_read(now.readings[-1])
                control.emit(Progress("measuring", int(read.sum()), read.size))
    if (result := stored_result(now)) is not None:
        print_any(run, result)
    else:
        print(f"{run}: {now.status} with {now.points:,} values stored. Next: halo resume {run}")
        raise typer.Exit(1)


def register(app: typer.Typer) -> None:
    app.command()(replay)
    app.command()(follow)
