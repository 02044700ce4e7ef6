"""The moves that happen at a rate. One pending event stands for everyone who is waiting.

Exponential waits have no memory, so the first of them all can be drawn afresh whenever a rate
changes. That is exact, and wakes only the person who moves.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import inf, log, ulp
from typing import TYPE_CHECKING, Any

import simpy

from stochepi.engines.agents.moves import NOBODY, NOWHERE

if TYPE_CHECKING:
    from stochepi.engines.agents.town import Town


class Chance:
    """For rates that are constant between events."""

    def __init__(self, town: Town) -> None:
        self.town, self.engine, self.uniform = town, town.engine, town.random.random
        self.clock, self.end = town.clock, town.engine.settings.end
        self.rates: tuple[float, ...] = ()
        self.total = 0.0
        self.budget = town.engine.budget  # every event is followed by one draw
        self.listeners: list[Any] = []  # of the pending event

    def redraw(self) -> None:
        """Replace the pending event, since the rates may have changed."""
        time = self.town.time
        total = self._read(time)
        self._wake_at(time - log(1.0 - self.uniform()) / total if total else inf)

    def _read(self, time: float) -> float:
        self.rates = rates = self.engine.rate_formulas(self.town.values, time)
        self.total = total = sum(rates)
        if not total < inf or (rates and min(rates) < 0.0):
            raise self.engine.rate_fault(self.town.values, time)
        return total

    def _wake_at(self, time: float) -> None:
        self.listeners.clear()
        self.budget -= 1
        if self.budget < -1:
            raise self.engine.exhausted(self.town.values, self.town.now())
        if time <= self.end:
            self.listeners = simpy.Timeout(self.clock, time - self.clock.now).callbacks
            self.listeners.append(self._strike)

    def _strike(self, event: simpy.Event) -> None:
        self._cause(choose(self.rates, self.uniform() * self.total))

    def _cause(self, transition: int) -> None:
        self.listeners = []  # SimPy is still going through the old list
        town, move = self.town, self.engine.moves[transition]
        if transition in self.engine.infections:
            town.infector = self._infector(transition)
        if move.source == NOWHERE:
            town.move(None, move)
        else:
            people = town.places[move.source].people
            self.clock.answer(people[int(self.uniform() * len(people))].call, move)

    def _infector(self, transition: int) -> int:
        """A compartment by its share of the rate, then one of its people."""
        infection = self.engine.infections[transition]
        town, place = self.town, infection.places[0]
        if len(infection.places) > 1:
            shares = [max(share, 0) for share in infection.shares(town.values, town.now())]
            place = infection.places[choose(shares, self.uniform() * sum(shares))]
        if place == NOWHERE or not town.places[place].people:
            return NOBODY
        return town.places[place].pick(self.uniform(), infection.kind).number


class ThinnedChance(Chance):
    """For rates in t: propose events at a bound on the rates over a window, and reject some."""

    width = 1.0
    bound = 0.0
    closing = False  # whether the pending event is only the window's end

    def redraw(self) -> None:
        now, values = self.town.now(), self.town.values
        narrowest = 16 * ulp(max(abs(now), 1e-6))
        self.width = max(self.width, narrowest)
        while not (bound := sum(self.engine.bound_formulas(values, now, now + self.width))) < inf:
            if self.width <= narrowest:
                bound = self._read(now + self.width)
                break
            self.width /= 2
        self.bound, wait = bound, -log(1.0 - self.uniform()) / bound if bound else inf
        self.closing = wait > self.width
        self._wake_at(now + min(wait, self.width))

    def _strike(self, event: simpy.Event) -> None:
        self.listeners = []
        if self.closing:
            self.width *= 2
        else:
            if (level := self.uniform() * self.bound) < self._read(self.town.now()):
                self.width = min(self.width * 1.05, 1e100)
                self._cause(choose(self.rates, level))
                return
            self.width /= 2
        self.redraw()


def choose(weights: Sequence[float], level: float) -> int:
    """The first position at which the running sum of `weights` passes `level`."""
    for position, weight in enumerate(weights):
        level -= weight
        if level < 0:
            return position
    return max(range(len(weights)), key=weights.__getitem__)  # reached only by rounding
