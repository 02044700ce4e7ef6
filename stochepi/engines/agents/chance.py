"""The moves that happen at a rate. One pending event stands for everyone who is waiting.

Exponential waits have no memory, so the first of them all can be drawn afresh whenever a rate
changes. That is exact, and wakes only the person who moves.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import inf, log, ulp
from typing import TYPE_CHECKING

import simpy

from stochepi.engines.agents.moves import NOBODY, NOWHERE

if TYPE_CHECKING:
    from stochepi.engines.agents.town import Town


class Chance:
    """For rates that are constant between events."""

    def __init__(self, town: Town) -> None:
        self.town, self.engine, self.uniform = town, town.engine, town.random.random
        self.rates: tuple[float, ...] = ()
        self.total = 0.0
        self.pending: simpy.Event | None = None

    def redraw(self) -> None:
        """Replace the pending event, since the rates may have changed."""
        self._read(self.town.time)
        self._wake_at(self.town.time + self._wait(self.total))

    def _read(self, time: float) -> None:
        self.rates = rates = self.engine.rate_formulas(self.town.values, time)
        self.total = sum(rates)
        if not self.total < inf or (rates and min(rates) < 0):
            raise self.engine.rate_fault(self.town.values, time)

    def _wait(self, rate: float) -> float:
        return -log(1 - self.uniform()) / rate if rate else inf

    def _wake_at(self, time: float) -> None:
        if self.pending is not None:
            self.pending.callbacks.clear()
            self.pending = None
        if time <= self.engine.settings.end:
            clock = self.town.clock
            self.pending = simpy.Timeout(clock, time - clock.now)
            self.pending.callbacks.append(self._wake)

    def _wake(self, event: simpy.Event) -> None:
        self.pending = None
        self._strike(choose(self.rates, self.uniform() * self.total))

    def _strike(self, transition: int) -> None:
        town, move = self.town, self.engine.moves[transition]
        town.infector = self._infector(transition)
        if move.source == NOWHERE:
            town.move(None, move)
        else:
            town.places[move.source].pick(self.uniform()).process.interrupt(move)

    def _infector(self, transition: int) -> int:
        """A compartment by its share of the rate, then one of its people."""
        infection = self.engine.infections.get(transition)
        if infection is None:
            return NOBODY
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
                self._read(now + self.width)
                bound = self.total
                break
            self.width /= 2
        self.bound, wait = bound, self._wait(bound)
        self.closing = wait > self.width
        self._wake_at(now + min(wait, self.width))

    def _wake(self, event: simpy.Event) -> None:
        self.pending = None
        if self.closing:
            self.width *= 2
        else:
            self._read(self.town.now())
            if (level := self.uniform() * self.bound) < self.total:
                self.width = min(self.width * 1.05, 1e100)
                self._strike(choose(self.rates, level))
                return
            self.width /= 2
        self.town.spend()
        self.redraw()


def choose(weights: Sequence[float], level: float) -> int:
    """The first position at which the running sum of `weights` passes `level`."""
    for position, weight in enumerate(weights):
        level -= weight
        if level < 0:
            return position
    return max(range(len(weights)), key=weights.__getitem__)  # reached only by rounding
