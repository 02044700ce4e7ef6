"""The SimPy environment of a batch, with a fixed order of business at each instant."""

import bisect
import heapq
from collections.abc import Generator, Iterable
from typing import Any
from weakref import WeakKeyDictionary

import simpy
from simpy.events import NORMAL, URGENT, EventPriority, Initialize

from stochepi.model.moves import rounding

Routine = Generator[simpy.Event, Any, Any]

# Lower ranks act first. SimPy's own priorities, 0 and 1, belong to the plant's arrival.
ENVIRONMENT, CONTROLLER, PULSES, USER = 2, 3, 4, 1_000_000


class Clock(simpy.Environment):
    """Ranked processes act in rank order, and times that differ by rounding are one instant."""

    def __init__(self, start: float, instants: Iterable[float] = ()) -> None:
        super().__init__(start)
        self._instants = sorted({start, *instants})
        self._ranks: WeakKeyDictionary[simpy.Process, int] = WeakKeyDictionary()
        self._starting: int | None = None

    def start(self, routine: Routine, rank: int) -> simpy.Process:
        self._starting = rank
        try:
            process = simpy.Process(self, routine)
        finally:
            self._starting = None
        self._ranks[process] = rank
        return process

    def process(self, generator: Routine) -> simpy.Process:
        """Start a process with the rank of the one that starts it."""
        rank = self._rank()
        return simpy.Process(self, generator) if rank is None else self.start(generator, rank)

    def at(self, time: float) -> simpy.Timeout:
        """An event at an absolute time, or now if that is past."""
        return self.timeout(max(time - self.now, 0))

    def schedule(
        self, event: simpy.Event, priority: EventPriority = NORMAL, delay: Any = 0
    ) -> None:
        rank = self._starting if isinstance(event, Initialize) else self._rank()
        time = self._now + delay
        if rank is None or (priority == URGENT and self._starting is None):
            rank = priority
        elif delay:
            time = max(self._instant(float(time)), self._now)
        # SimPy's own method adds the delay to the present, which would undo the snapping.
        heapq.heappush(self._queue, (time, EventPriority(rank), next(self._eid), event))

    def _rank(self) -> int | None:
        return self._ranks.get(self._active_proc) if self._active_proc else None

    def _instant(self, time: float) -> float:
        if time == float("inf"):
            return time
        position = bisect.bisect_left(self._instants, time - rounding(time))
        if position < len(self._instants) and self._instants[position] <= time + rounding(time):
            return self._instants[position]
        tidy = float(f"{time:.12g}")
        time = tidy if abs(tidy - time) <= 1e-14 * abs(time) else time
        self._instants.insert(position, time)
        return time
