"""A backend's answers, held to what it declared and what it was asked."""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from drivers.backend import Backend, Block, Capabilities, Request
from drivers.errors import InstrumentError


def checked_blocks(backend: Backend, request: Request) -> Generator[Block, None, None]:
    """Each wanted pair exactly once. Pairs that a resumed run already holds are dropped."""
    capabilities = backend.capabilities
    left = np.ones((len(request.settings), len(request.directions)), bool)
    if request.wanted is not None:
        left &= request.wanted
    arriving = backend.acquire(request)
    try:
        for given in arriving:
            block = _sound(given, capabilities, left.shape)
            area = block.setting_index[:, None], block.direction_index
            wanted, left[area] = left[area], False
            if wanted.all():
                yield block
                continue
            for row in np.flatnonzero(wanted.any(axis=1)):
                yield Block(
                    block.setting_index[[row]],
                    block.direction_index[wanted[row]],
                    block.values[[row]][:, :, wanted[row]],
                    block.time_s,
                    block.predicted,
                )
    finally:
        if isinstance(arriving, Generator):
            arriving.close()
    if left.any():
        row, stop = np.argwhere(left)[0]
        raise InstrumentError(
            f"backend {capabilities.name} left out {np.count_nonzero(left):,} of the readings "
            f"asked for, the first being setting {row} at direction {stop}"
        )


def _sound(block: Block, capabilities: Capabilities, asked: tuple[int, ...]) -> Block:
    def refuse(what: str) -> InstrumentError:
        return InstrumentError(f"backend {capabilities.name} gave {what}")

    if not isinstance(block, Block):
        raise refuse(f"a {type(block).__name__}: acquire must yield halo.Block")
    rows, stops = np.atleast_1d(block.setting_index, block.direction_index)
    for name, index, count in zip(("setting", "direction"), (rows, stops), asked, strict=True):
        whole = index.dtype.kind in "iu" and index.ndim == 1 and len(index)
        if not whole or not all(0 <= each < count for each in index.tolist()):
            raise refuse(f"a {name}_index that is not whole numbers from 0 to {count - 1}")
    values = np.asarray(block.values)
    shape = len(rows), len(capabilities.frequencies_hz), len(stops), capabilities.polarisations
    if values.shape != shape:
        raise refuse(
            f"values of shape {values.shape}, not {shape}: "
            "(settings, frequencies, directions, polarisations)"
        )
    if values.dtype.kind not in ("c" if capabilities.complex_readings else "iuf"):
        declared = f"complex_readings = {capabilities.complex_readings}"
        raise refuse(f"{values.dtype} values, and its capabilities have {declared}")
    if not np.isfinite(values).all():
        row, _, stop, _ = np.argwhere(~np.isfinite(values))[0]
        raise refuse(f"NaN or infinity for setting {rows[row]} at direction {stops[stop]}")
    return Block(rows, stops, values, block.time_s, block.predicted)
