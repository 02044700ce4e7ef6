"""A controller's own model of the plant, run for many states and gains at once."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from stochepi._checks import Floats
from stochepi.engines.batch import Batch, Recording
from stochepi.engines.engine import Settings
from stochepi.engines.methods import engine_class
from stochepi.engines.streams import Words
from stochepi.errors import StochepiError
from stochepi.model.model import Model, system_of

_TOLERANCE = 1e-9


class Forecaster:
    """Runs a model, with its pulses and series, beside the plant. Batches share one."""

    def __init__(
        self, model: Model, settings: Settings, loss: str | None = None, method: str = "ode"
    ) -> None:
        self.system = system_of(model)
        tolerance = _TOLERANCE if method == "ode" else None
        settings = dataclasses.replace(settings, tolerance=tolerance)
        integrals = {} if loss is None else {"loss": loss}
        self.engine = engine_class(method)(self.system, settings, integrals, keep_flows=False)

    def begin(
        self,
        time: float,
        states: Floats,
        values: Mapping[str, Floats],
        *,
        words: Callable[[str], Words] | None = None,
        recording: Recording | None = None,
        tick: Callable[[float], None] = lambda time: None,
    ) -> Batch:
        """A batch of `states`, shaped (..., compartment), with `values` broadcast over the rest."""
        flat = states.reshape(-1, states.shape[-1])
        inputs = np.array(list(self.system.values_at(time).values()))
        start = np.round(flat) if self.engine.counts else flat
        batch = Batch(self.engine, time, start, inputs, words, recording, tick)
        records = batch.records.reshape(*states.shape[:-1], -1)
        for name, value in values.items():
            records[..., self.engine.fields + self.engine.names.index(name)] = value
        return batch

    def run(self, batch: Batch, until: float) -> None:
        """Advance the batch, and say whose run it was if it fails."""
        try:
            batch.run(until)
        except StochepiError as error:
            raise type(error)(f"In the controller's own runs of the model: {error}") from None
