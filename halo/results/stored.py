"""The typed result in a run file of any command."""

from __future__ import annotations

from typing import Any

from halo.results.base import JobResult
from halo.results.calibration import CalibrationResult
from halo.results.codebook import Verification
from halo.results.measurement import ImportResult, Measurement
from halo.results.result import Result
from halo.results.summaries import Summary
from halo.runs import Run


class OtherResult(JobResult[Summary]):
    """Of a command that has no result class of its own."""

    record_type = Summary


RESULT_TYPES: dict[str, type[JobResult[Any]]] = {
    "optimize": Result,
    "calibrate": CalibrationResult,
    "measure": Measurement,
    "import": ImportResult,
    "codebook": Verification,
}


def stored_result(run: Run) -> JobResult[Any] | None:
    """None until the run has finished."""
    if run.outcome is None:
        return None
    kind = RESULT_TYPES.get(run.command, OtherResult) if run.summary else OtherResult
    result = kind(run.outcome.summary, run.outcome.arrays, run.path)
    if isinstance(result, CalibrationResult | Verification) and run.capabilities.hardware:
        # Release 0.1.0 left this out of their summaries.
        result.record = result.record.updated(hardware=True)
    return result
