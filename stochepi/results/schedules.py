"""The gains as step functions of time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stochepi._checks import Floats, Mask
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


def agreement(result: Result) -> Mask:
    """Whether each window has the noise-free run's candidate and gains: (replicate, window)."""
    ours, plan = result.decisions, result.mean_field.decisions
    names = [name for name in plan.columns[2:] if name != "true_candidate"]
    chosen = ours[names].to_numpy(dtype=float).reshape(-1, len(plan), len(names))
    return np.isclose(chosen, plan[names].to_numpy(dtype=float), rtol=1e-9, atol=0).all(axis=2)
