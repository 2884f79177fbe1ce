"""What a search gave away without being asked to."""

from __future__ import annotations

from collections.abc import Iterator

from drivers.control import Notice
from halo.goals.goal import Goal
from halo.project import Project
from halo.results.summaries import OptimisationSummary

FAINT_DB = -20.0
WORTH_SAYING_DB = -1.0


def trade_notices(project: Project, goal: Goal, summary: OptimisationSummary) -> Iterator[Notice]:
    """Of level that was spent on sidelobes."""
    level_db = summary.level_db or 0.0
    if level_db < FAINT_DB:
        yield Notice(
            f"the level is {level_db:.0f} dB: these weights mostly cancel, and "
            "will be sensitive to errors; max_level_loss under [goal] limits that",
            "warning",
        )
        return
    patterns = goal.searched.patterns
    chosen = "objective" in project.spec.goal.model_fields_set or goal.cost != "margin"
    held = any(each.limits[0].hold_strength or each.shape != "pencil" for each in patterns)
    if level_db < WORTH_SAYING_DB and not (chosen or held or goal.level_at_boresight):
        yield Notice(
            f"{-level_db:.1f} dB of level was spent on lowering the sidelobes to "
            f"{summary.sll_db:.1f} dB. For the strongest beam that meets the limits, set objective "
            '= "level" or "gain" under [goal]'
        )
