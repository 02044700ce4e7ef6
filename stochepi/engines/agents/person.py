"""One individual, as a SimPy process."""

from __future__ import annotations

from typing import TYPE_CHECKING

import simpy

from stochepi.engines.clock import Routine

if TYPE_CHECKING:
    from stochepi.engines.agents.places import Place
    from stochepi.engines.agents.town import Town


class Person:
    """Sleeps until a waiting time ends, a bed is free, or chance or a pulse interrupts."""

    __slots__ = ("bed", "factors", "number", "place", "process", "slot")

    def __init__(self, town: Town, number: int) -> None:
        self.number = number
        self.place: Place | None = None
        self.slot = 0  # the position among the people of that place
        self.bed: simpy.resources.resource.Request | None = None
        self.factors: list[float] | None = None  # how infectious, as a case
        self.process = simpy.Process(town.clock, self.live(town))

    def live(self, town: Town) -> Routine:
        while self.place is not None:
            try:
                move = yield self.place.next_move(self)
            except simpy.Interrupt as interrupt:
                move = interrupt.cause
            town.move(self, move)
