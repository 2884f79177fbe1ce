"""The [replay] table."""

from halo.project.units import ProjectPath, Section


class ReplaySection(Section):
    run: ProjectPath | None = None
    """The run file that the `replay` backend answers from."""
