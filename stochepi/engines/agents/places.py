"""A compartment as the people in it, with their waiting times, beds and infectiousness."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import simpy

from stochepi.engines.agents.person import Person
from stochepi.engines.agents.wards import Ward

if TYPE_CHECKING:
    from stochepi.engines.agents.moves import Move
    from stochepi.engines.agents.town import Town


class Place:
    """Joining, leaving and picking someone take a time that does not depend on the crowd."""

    admission: Move  # for a queue: the move into the ward ahead

    def __init__(self, town: Town, index: int) -> None:
        self.town, self.index = town, index
        self.people: list[Person] = []
        self.durations: list[tuple[Callable[[], float], Move]] = []
        self.ward: Ward | None = None
        self.ward_ahead: Ward | None = None
        self.weights: dict[int, Weights] = {}  # by kind of infectiousness

    def call_when(self, event: simpy.Event, call: simpy.Event, move: Move) -> None:
        """Let `event` end a stay with `move`, unless something else has ended it by then."""
        event.callbacks.append(lambda _: self.town.clock.answer(call, move))

    def add(self, person: Person) -> None:
        person.place, person.slot = self, len(self.people)
        self.people.append(person)
        if self.weights:
            person.factors = person.factors or self.town.draw_factors()
            for kind, weights in self.weights.items():
                weights.set(person.slot, person.factors[kind])

    def remove(self, person: Person) -> None:
        last = self.people.pop()
        if last is not person:
            self.people[person.slot], last.slot = last, person.slot
        person.place = None
        if self.weights:
            assert last.factors is not None
            for kind, weights in self.weights.items():
                weights.set(person.slot, last.factors[kind])
                weights.set(len(self.people), 0.0)

    def pick(self, uniform: float, kind: int | None = None) -> Person:
        """Anyone, with equal chances or in proportion to one kind of infectiousness."""
        if kind is None:
            return self.people[int(uniform * len(self.people))]
        return self.people[self.weights[kind].find(uniform)]


class Weights:
    """A binary tree of partial sums. Each is added afresh, so rounding never builds up."""

    def __init__(self) -> None:
        self._leaves, self._sums = 1, [0.0, 0.0]

    @property
    def total(self) -> float:
        return self._sums[1]

    def set(self, slot: int, weight: float) -> None:
        while slot >= self._leaves:
            self._grow()
        sums, node = self._sums, self._leaves + slot
        sums[node] = weight
        while node > 1:
            weight += sums[node ^ 1]
            node >>= 1
            sums[node] = weight

    def find(self, uniform: float) -> int:
        sums, node, left = self._sums, 1, uniform * self.total
        while node < self._leaves:
            node *= 2
            if left >= sums[node] and sums[node + 1]:
                left -= sums[node]
                node += 1
        return node - self._leaves

    def _grow(self) -> None:
        old, self._leaves = self._sums[self._leaves :], 2 * self._leaves
        self._sums = sums = [0.0] * self._leaves + old + [0.0] * len(old)
        for node in range(self._leaves - 1, 0, -1):
            sums[node] = sums[2 * node] + sums[2 * node + 1]
