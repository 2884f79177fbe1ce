"""The [replay] table."""

from halo.project.units import Section


class ReplaySection(Section):
    pass
