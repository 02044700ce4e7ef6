"""Documents as TOML that a person would write, with comments from the classes' docstrings."""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import tomli_w

from stochepi.files.describing import Document, describe
from stochepi.files.slots import REQUIRED, Slot, class_of, slot_within, slots

_WIDTH = 100
_FIRST = ("format", "title", "method", "replicates", "seed", "times", "model", "initial")
_NOTES = {
    "format": "The version of this file's format. Later releases keep reading it.",
    "method": '"gillespie" (exact), "tau" (large populations), "agents" or "ode".',
    "seed": "Without a seed, one is drawn and kept with the result.",
    "times": "The output times: a list, or start and stop with step or points.",
    "scenario.loss": "An expression to integrate along each path; by default the controller's.",
    "infected": "The compartments to report as infected; by default, all that transmit.",
    "population_parameter": "The parameter that --population sets.",
    "designed_for": "The parameter values from which the controller's settings were computed.",
    "model.transitions": "name = [move, rate]. A rate is the total of events per unit time.",
    "model.parameters": 'A number, an expression, or { type = "Steps", times = [], values = [] }.',
    "model.pulses": "Moves made by many at once. Those at one instant fire in this order.",
    "model.beds": "The most people that a compartment holds.",
    "initial": "Counts, or expressions in the parameters. Other compartments start empty.",
    "environment": "Parameters that fluctuate, or are drawn once for each replicate.",
}
_ONE_LINE_EACH = ("model.transitions", "model.parameters", "model.pulses", "model.beds")


def scenario_text(document: Document, *, comments: bool = False) -> str:
    ordered = {key: document[key] for key in _FIRST if key in document} | document
    return "\n".join(_table(ordered, Slot("Scenario"), "", comments)).strip() + "\n"


def inline(value: Any) -> str:
    if isinstance(value, dict):
        pairs = ", ".join(f"{_key(key)} = {inline(item)}" for key, item in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, list):
        return f"[{', '.join(map(inline, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").removesuffix("\n")


def _key(name: str) -> str:
    return tomli_w.dumps({name: 0}).removesuffix(" = 0\n")


def _table(table: Document, slot: Slot, path: str, comments: bool) -> Iterator[str]:
    kind = class_of(table, slot)
    notes = _notes(kind, path) if comments and kind else {}
    sections = [key for key in table if _is_section(table, key, path, kind)]
    for key, value in table.items():
        if key not in sections:
            yield from _commented(_entry(key, value), notes.get(key))
    if comments and kind and path and path != "model":
        yield from _unused(table, kind, notes)
    elif comments and not path and "seed" not in table:
        yield from _commented("# seed = 1", _NOTES["seed"])
    for key in sections:
        inner, place = slot_within(table, slot, key), f"{path}.{_key(key)}".lstrip(".")
        body = list(_table(table[key], inner, place, comments))
        inner_kind = class_of(table[key], inner)
        about = _summary(inner_kind) if inner_kind and place != "model" else _NOTES.get(place)
        if body[:1] != [""] or (comments and about):
            yield from _commented(f"[{place}]", about if comments else None, section=True)
        yield from body


def _is_section(table: Document, key: str, path: str, kind: type | None) -> bool:
    value = table[key]
    if not isinstance(value, dict) or not value or path in _ONE_LINE_EACH:
        return False
    if not path or path in ("model", "environment", "sweep"):
        return key != "times"
    # A section's keys come last, so it must not change the order of a table of names.
    return kind is not None and (key == "bank" or len(_entry(key, value)) > _WIDTH - 20)


def _entry(key: str, value: Any) -> str:
    line = f"{_key(key)} = {inline(value)}"
    if len(line) <= _WIDTH or not isinstance(value, list):
        return line
    rows = [""]
    for item in map(inline, value):
        if rows[-1] and len(rows[-1]) + len(item) > _WIDTH - 6:
            rows.append("")
        rows[-1] += f" {item},"
    return "\n".join([f"{_key(key)} = [", *(f"   {row}" for row in rows), "]"])


def _commented(line: str, note: str | None, *, section: bool = False) -> Iterator[str]:
    if note and not section and len(line) + len(note) + 4 <= _WIDTH:
        yield f"{line}  # {note}"
        return
    if section:
        yield ""
    yield from textwrap.wrap(note or "", _WIDTH, initial_indent="# ", subsequent_indent="# ")
    yield line


def _unused(table: Document, kind: type, notes: dict[str, str]) -> Iterator[str]:
    """The settings left at their defaults, as comments that are ready to be switched on."""
    lines = [
        f"# {name} = {inline(default)}" + (f"  # {notes[name]}" if name in notes else "")
        for name, slot in slots(kind).items()
        if name not in table and slot.default is not REQUIRED and slot.default is not None
        for default in [describe(slot.default, slot)]
    ]
    yield from (line if len(line) <= _WIDTH else line.partition("  # ")[0] for line in lines)
    if "observation" in slots(kind) and "observation" not in table:
        yield "# observation = { reporting = 0.5, delay = 1 }  # By default, counts are exact."


def _summary(kind: type) -> str:
    return " ".join((inspect.getdoc(kind) or "").split("\n\n")[0].split()).replace("`", "")


def _notes(kind: type, path: str) -> dict[str, str]:
    """What a docstring says of each argument, in lines such as `every: the time between tests.`"""
    if not path:
        return _NOTES | {"loss": _NOTES["scenario.loss"]}
    entries = re.findall(r"^([\w, ]+): (.*(?:\n    .*)*)", inspect.getdoc(kind) or "", re.MULTILINE)
    notes: dict[str, str] = {}
    for names, text in entries:
        note = " ".join(text.split()).replace("`", "")
        notes |= dict.fromkeys(names.split(", "), note[:1].upper() + note[1:])
    return {} if path == "model" else notes
