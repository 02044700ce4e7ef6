"""The gains as step functions of time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stochepi._checks import Floats, Ints, Mask
from stochepi.model.moves import rounding

if TYPE_CHECKING:
    from stochepi.results.result import Result


def gain_names(result: Result) -> list[str]:
    return list(result.gains.columns[2:])


def gain_paths(result: Result, name: str, times: Floats) -> Floats:
    """The gain in force from each of `times` on: (replicate, time)."""
    table = result.gains
    _, member = np.unique(table["replicate"].to_numpy(), return_inverse=True)
    changed = table["time"].to_numpy()
    first_seen = np.searchsorted(times, changed - rounding(np.abs(changed).max()))
    latest = np.zeros((member.max() + 1, len(times) + 1), dtype=np.int64)
    np.maximum.at(latest, (member, first_seen), np.arange(len(table)))
    return table[name].to_numpy()[np.maximum.accumulate(latest, axis=1)[:, :-1]]


def held_for(member: Ints, times: Floats, end: float) -> Floats:
    """How long each row of a table sorted by member and time stays the member's latest."""
    last = np.append(member[1:] != member[:-1], True)
    return np.where(last, end, np.roll(times, -1)) - times


def is_supervised(result: Result) -> bool:
    return "decisions" in result.tables and "candidate" in result.decisions


def by_window(result: Result, column: str) -> np.ndarray:
    """A column of the decisions, as (replicate, window)."""
    return result.decisions[column].to_numpy().reshape(len(result._replicates()), -1)


def window_starts(result: Result) -> Floats:
    """The start of the run, and then each test."""
    return by_window(result, "time")[0]


def bank_names(result: Result) -> list[str]:
    """The parameters that the bank sets: the gains and, in a tandem, those of the models."""
    return [k for k in result.decisions.columns[2:] if k not in ("candidate", "true_candidate")]


def agreement(result: Result, mean_field: Result | None = None) -> Mask:
    """Whether each window has the noise-free run's candidate and gains: (replicate, window)."""
    plan = result.mean_field if mean_field is None else mean_field
    names = ["candidate", *bank_names(result)]
    return np.all([_same(by_window(result, k), by_window(plan, k)) for k in names], axis=0)


def reversals(result: Result) -> Mask:
    """Whether each window opens by undoing the last change, as in A, B, A: (replicate, window)."""
    values = [by_window(result, name) for name in bank_names(result)]
    changed = np.zeros(values[0].shape, dtype=bool)
    changed[:, 1:] = ~np.all([_same(x[:, 1:], x[:, :-1]) for x in values], axis=0)
    opened = np.maximum.accumulate(changed * np.arange(changed.shape[1]), axis=1)
    before = np.roll(opened, 1, axis=1) - 1  # the last window of the spell before the last
    back = np.all([_same(x, np.take_along_axis(x, before, axis=1)) for x in values], axis=0)
    return changed & back & (before >= 0)


def wrong(result: Result) -> Mask:
    """Whether each decision differs from the verdict from the true state: (replicate, window)."""
    return by_window(result, "candidate") != by_window(result, "true_candidate")


def _same(ours: Floats, theirs: Floats) -> Mask:
    return np.abs(ours - theirs) <= 1e-9 * np.abs(theirs)
