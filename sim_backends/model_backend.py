"""An array model behind the backend interface."""

from __future__ import annotations

import time
from collections.abc import Generator

from drivers.backend import Block, Capabilities, Kind, Request, wanted_rectangles
from sim_backends.array.model import ArrayModel, predict


def model_capabilities(name: str, model: ArrayModel, kind: Kind = "model") -> Capabilities:
    return Capabilities(
        name=name,
        channels=model.channels.count,
        phase_states=model.channels.phase_states,
        atten_states=model.channels.atten_states,
        frequencies_hz=model.frequencies_hz,
        polarisations=model.polarisations,
        costly=kind != "model",
        kind=kind,
    )


class ModelBackend:
    """Answers from a model that is open to the search: nothing is hidden and nothing drifts."""

    def __init__(self, name: str, model: ArrayModel) -> None:
        self.model = model
        self.capabilities = model_capabilities(name, model)

    def acquire(self, request: Request) -> Generator[Block, None, None]:
        # The whole request is computed even when part is wanted: rounding in a matrix product
        # depends on its shape, and a resumed run must see the same bits as an unbroken one.
        values = predict(self.model, request.settings, request.directions)
        for settings, directions in wanted_rectangles(request):
            yield Block(settings, directions, values[settings][:, :, directions], time.time())

    def describe(self) -> dict[str, object]:
        return {"backend": self.capabilities.name, "elements": len(self.model.positions_m)}

    def close(self) -> None:
        """There is nothing to release."""
