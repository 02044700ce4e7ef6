"""Transitions and pulses: the two ways in which people move."""

import math
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

import stochepi._checks as checks
from stochepi._checks import Floats, Ints, shown
from stochepi.errors import InputError

_TERM = re.compile(r"([1-9][0-9]{0,8})?\s*\*?\s*(\S+)")
_MAX_PULSES = 10_000_000


@dataclass(frozen=True)
class Transition:
    """A move that happens at random, at a rate. The pair `(move, rate)` means the same.

    The rate counts events per unit time in the whole population, not per person:

        Transition("I -> R", "gamma * I")    # right
        Transition("I -> R", "gamma")        # gamma recoveries a day, however many are ill
    """

    move: str
    rate: str | float


@dataclass(frozen=True)
class Pulse:
    """A move made by many people at once, at set times.

    Give the size as `fraction` of the source (binomial in stochastic runs) or as a `count`
    (capped by what the source holds); either may be an expression. Give the times as a list,
    `at`, or as a period, `every`, whose first pulse is at `start` (by default, at `every`).
    """

    move: str
    _: KW_ONLY
    fraction: str | float | None = None
    count: str | float | None = None
    every: float | None = None
    start: float | None = None
    at: Sequence[float] | None = None

    def __post_init__(self) -> None:
        field = f"Pulse {shown(self.move)}"
        for one, other in (("fraction", "count"), ("every", "at")):
            given = [name for name in (one, other) if getattr(self, name) is not None]
            if len(given) != 1:
                found = "both" if given else "neither"
                raise InputError(f"{field} has {found} of {one}= and {other}=. Give exactly one.")
        if self.fraction is not None and not isinstance(self.fraction, str):
            checks.number(f"{field}: fraction", self.fraction, minimum=0, maximum=1)
        if self.count is not None and not isinstance(self.count, str):
            checks.number(f"{field}: count", self.count, minimum=0)
        if self.at is not None:
            times = checks.increasing(f"{field}: at", self.at)
            object.__setattr__(self, "at", tuple(times.tolist()))
            if self.start is not None:
                raise InputError(f"{field}: start={self.start!r} needs every=. Drop it, or at=.")
        else:
            checks.number(f"{field}: every", self.every, above=0)
            if self.start is not None:
                checks.number(f"{field}: start", self.start)


def pulse_times(pulse: Pulse, start: float, end: float) -> Floats:
    """The pulse's times from `start` to `end`, both included, up to rounding."""
    if pulse.every is None:
        times = np.array(pulse.at)
    else:
        origin = pulse.every if pulse.start is None else pulse.start
        first = max(0, math.floor((start - origin) / pulse.every))
        last = math.ceil((end - origin) / pulse.every)
        if last - first > _MAX_PULSES:
            raise InputError(
                f"Pulse {pulse.move!r}: every={pulse.every:g} gives {last - first:,} pulses. "
                "Use a longer period, or a transition."
            )
        times = origin + pulse.every * np.arange(first, last + 1, dtype=float)
    return times[(times >= start - rounding(start)) & (times <= end + rounding(end))]


def rounding(time: float) -> float:
    """How far apart two times near `time` may be and still count as one instant."""
    return 1e-11 * abs(time) + 1e-15


def parse_move(text: str, compartments: Sequence[str], field: str) -> tuple[Ints, Ints]:
    """Return how many the move takes from, and gives to, each compartment."""
    sides = text.replace("→", "->").split("->") if isinstance(text, str) else []
    forms = 'Write it like "S -> I", "-> S", "D ->" or "S + I -> 2 I".'
    if len(sides) != 2 or not "".join(sides).strip():
        raise InputError(f"{field}: the move {shown(text)} cannot be read. {forms}")
    counts = np.zeros((2, len(compartments)), dtype=np.int64)
    for row, side in zip(counts, sides, strict=True):
        for term in side.split("+") if side.strip() else []:
            match = _TERM.fullmatch(term.strip())
            if not match or not match[2].isidentifier():
                raise InputError(f"{field}: the move {shown(text)} cannot be read. {forms}")
            name = checks.known_name(field, match[2], compartments, "compartment")
            row[compartments.index(name)] += int(match[1] or 1)
    return counts[0], counts[1]
