"""The [twin] table."""

from halo.project.sections.array import Count
from halo.project.units import Section


class TwinSection(Section):
    """Budgets. The defaults follow the channel count and the receiver."""

    max_triggers: Count | None = None
    max_cuts: Count | None = None
    max_readings: Count | None = None
