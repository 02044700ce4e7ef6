"""One individual, as a SimPy process."""

from __future__ import annotations

from typing import TYPE_CHECKING

import simpy

from stochepi.engines.clock import Routine

if TYPE_CHECKING:
    from simpy.resources.resource import Request

    from stochepi.engines.agents.places import Place
    from stochepi.engines.agents.town import Town


class Person:
    """Sleeps until called: by a waiting time that ends, a free bed, chance or a pulse."""

    __slots__ = ("bed", "call", "factors", "leaf", "number", "place", "slot")

    def __init__(self, town: Town, number: int) -> None:
        self.number = number
        self.place: Place | None = None
        self.slot = self.leaf = 0  # positions among that place's people, and in its weights
        self.bed: Request | None = None
        self.factors: list[float] | None = None  # how infectious, as a case
        simpy.Process(town.clock, self.live(town))

    def live(self, town: Town) -> Routine:
        while place := self.place:
            self.call = call = simpy.Event(town.clock)
            for draw, move in place.durations:
                place.call_when(town.after(draw()), call, move)
            if place.ward_ahead:
                self.bed = place.ward_ahead.request()
                place.call_when(self.bed, call, place.admission)
            move = yield call
            town.move(self, move)
