"""The arrows of a model's flow diagram, and the words on them."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from dataclasses import dataclass, field

import numpy as np

from stochepi._checks import Ints
from stochepi.model.distributions import mean_of
from stochepi.model.model import Model, system_of
from stochepi.model.moves import Pulse, Transition

_GREEK = {
    unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda"): letter
    for letter in "αβγδεζηθκλμνξπρστφχψω"
}
_LINE_LENGTH = 26


@dataclass
class Arrow:
    """All the moves of one kind between two ends. An end of None is the outside world.

    kind: "flow", "pulse", or "product" for a move that leaves its source as it was.
    lines: the label's lines, each with whether it is a name rather than a detail.
    """

    source: str | None
    target: str | None
    kind: str
    lines: list[tuple[str, bool]] = field(default_factory=list)

    @property
    def joins(self) -> bool:
        """Whether it runs between two different compartments."""
        return None not in (self.source, self.target) and self.source != self.target


def arrows_of(model: Model, rates: bool) -> list[Arrow]:
    system = system_of(model)
    moves = [
        (name, "flow", needs, change, _timing(move, model.time_unit, rates))
        for (name, move), needs, change in zip(
            model.transitions.items(), system.needs, system.change, strict=True
        )
    ]
    moves += [
        (one.name, "pulse", one.needs, one.change, _schedule(one.pulse, model.time_unit, rates))
        for one in system.impulses
    ]
    arrows: dict[tuple[str | None, str | None, str], Arrow] = {}
    for name, kind, needs, change, detail in moves:
        lines = [(name, True)]
        if max(needs.sum(), (needs + change).sum()) > 1:
            sides = (_side(model.compartments, side) for side in (needs, needs + change))
            lines.append((" → ".join(sides).strip(), False))
        lines += [(line, False) for line in textwrap.wrap(detail, _LINE_LENGTH)]
        for source, target in _ends(model.compartments, needs, change):
            makes = source not in (None, target) and change.min() >= 0 and kind == "flow"
            key = source, target, "product" if makes else kind
            arrows.setdefault(key, Arrow(*key)).lines += lines
    return list(arrows.values())


def _ends(names: tuple[str, ...], needs: Ints, change: Ints) -> list[tuple[str | None, str | None]]:
    """From each compartment that shrinks to each that grows; "I -> 2 I" is a loop."""

    def chosen(mask: np.ndarray) -> list[str | None]:
        return [names[k] for k in np.flatnonzero(mask)]

    if not change.any():
        return [(name, name) for name in chosen(needs > 0)]
    sources = chosen(change < 0) or chosen(needs > 0) or [None]
    return [(source, target) for source in sources for target in chosen(change > 0) or [None]]


def _side(names: tuple[str, ...], counts: Ints) -> str:
    terms = (f"{n} {name}" if n > 1 else name for name, n in zip(names, counts, strict=True) if n)
    return " + ".join(terms)


def _timing(move: Transition, unit: str, rates: bool) -> str:
    if move.queue:
        return "when a bed is free"
    if not rates:
        return ""
    if move.duration is None:
        return _formula(move.rate)
    if isinstance(move.duration, float):
        return f"after {move.duration:g} {unit}"
    return f"after {mean_of(move.duration):.3g} {unit} on average"


def _schedule(pulse: Pulse, unit: str, rates: bool) -> str:
    if pulse.at is None:
        when = f"every {pulse.every:g} {unit}"
    elif len(pulse.at) <= 3:
        when = f"at t = {', '.join(f'{time:g}' for time in pulse.at)}"
    else:
        when = f"at {len(pulse.at)} set times"
    if not rates:
        return when
    if pulse.fraction is None:
        return f"{_formula(pulse.count)} people {when}"
    return f"fraction {_formula(pulse.fraction)} {when}"


def _formula(written: object) -> str:
    """An expression as on a blackboard: "beta * S" becomes "β·S"."""
    text = re.sub(r"\s*\*\s*", "·", str(written).replace("**", "^"))
    return re.sub(r"\w+", lambda word: _GREEK.get(word[0], word[0]), text).replace(" - ", " − ")
