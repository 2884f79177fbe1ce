"""`halo doctor`"""

import typer

from halo.cli.options import BackendOption, JsonOption, ProjectArgument, SeedOption, SetOption

_STYLES = {"ok": "green", "warning": "yellow", "failed": "bold red"}


def doctor(
    project: ProjectArgument,
    backend: BackendOption = None,
    seed: SeedOption = None,
    changes: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Check each instrument, or the solver, and say what to fix.

    On a bench this turns the positioner to the beam and switches RF on for a moment.
    The exit status is 0 only when all is well.
    """
    from dataclasses import asdict

    from rich.text import Text

    from halo.cli.display import console, print_json, watched
    from halo.cli.inputs import load_project
    from halo.jobs import doctor as job

    loaded = load_project(project, changes)
    with watched() as control:
        findings = job.doctor(loaded, backend=backend, seed=seed, control=control)
    well = all(finding.status == "ok" for finding in findings)
    if as_json:
        print_json({"ok": well, "findings": [asdict(finding) for finding in findings]})
    else:
        screen, width = console(), max(len(finding.subject) for finding in findings)
        for finding in findings:
            status = (f"{finding.status:<8}", _STYLES[finding.status])
            line = Text.assemble(status, f"{finding.subject:<{width}}  {finding.text}")
            screen.print(line, soft_wrap=True)
            if finding.fix:
                screen.print(f"{'':<{width + 10}}fix: {finding.fix}", soft_wrap=True)
    if not well:
        raise typer.Exit(1)


def register(app: typer.Typer) -> None:
    app.command()(doctor)
