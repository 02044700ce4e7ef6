"""A compartment as the people in it, with their waiting times, beds and infectiousness."""

from __future__ import annotations

from array import array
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
        self.owners: dict[int, Person] = {}  # by leaf of the weights
        self._free: list[int] = []

    def call_when(self, event: simpy.Event, call: simpy.Event, move: Move) -> None:
        """Let `event` end a stay with `move`, unless something else has ended it by then."""
        event.callbacks.append(lambda _: self.town.clock.answer(call, move))

    def add(self, person: Person) -> None:
        person.place, person.slot = self, len(self.people)
        self.people.append(person)
        if self.weights:
            person.factors = person.factors or self.town.draw_factors()
            person.leaf = self._free.pop() if self._free else len(self.owners)
            self.owners[person.leaf] = person
            for kind, weights in self.weights.items():
                weights.set(person.leaf, person.factors[kind])

    def remove(self, person: Person) -> None:
        last = self.people.pop()
        if last is not person:
            self.people[person.slot], last.slot = last, person.slot
        person.place = None
        if self.weights:
            del self.owners[person.leaf]
            self._free.append(person.leaf)
            for weights in self.weights.values():
                weights.set(person.leaf, 0.0)

    def pick(self, uniform: float, kind: int | None = None) -> Person:
        """Anyone, with equal chances or in proportion to one kind of infectiousness."""
        if kind is None:
            return self.people[int(uniform * len(self.people))]
        return self.owners[self.weights[kind].find(uniform)]


class Weights:
    """A binary tree of partial sums. Each is added afresh, so rounding never builds up."""

    def __init__(self) -> None:
        self._leaves, self._sums = 1, array("d", [0.0, 0.0])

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
        sums, leaves, node, left = self._sums, self._leaves, 1, uniform * self.total
        while node < leaves:
            node *= 2
            if left >= (first := sums[node]) and sums[node + 1]:
                left -= first
                node += 1
        return node - leaves

    def _grow(self) -> None:
        old, self._leaves = self._sums[self._leaves :], 2 * self._leaves
        self._sums = sums = array("d", [0.0]) * self._leaves + old + array("d", [0.0]) * len(old)
        for node in range(self._leaves - 1, 0, -1):
            sums[node] = sums[2 * node] + sums[2 * node + 1]
