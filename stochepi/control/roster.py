"""Each replicate's present candidates, and their renewal by the bank."""

from typing import Any

import numpy as np

from stochepi._checks import Floats, Ints, Mask, shown
from stochepi.control.banks import Bank, Tandem, as_table, width
from stochepi.control.rule import slots
from stochepi.control.standings import Standings
from stochepi.errors import InputError


class Roster:
    """Arrays with a row per replicate. Where banks differ in size, NaN fills the spare slots."""

    def __init__(
        self, bank: Bank, candidates: dict[str, Floats], first: int, count: int, start: float
    ) -> None:
        self.bank = bank
        self.candidates = {name: np.tile(row, (count, 1)) for name, row in candidates.items()}
        self.active = slots(first, self.candidates, "The bank's first candidate")
        self.renewals = np.zeros(count, dtype=np.int64)
        self.renewed_at, self.loss_at_renewal = np.full(count, start), np.zeros(count)
        self.memory = {
            name: np.repeat(np.asarray(value)[None], count, axis=0)
            for name, value in bank.initial_memory().items()
        }
        self._models = width(bank._models()) if isinstance(bank, Tandem) else 1

    def renew(self, due: Mask, standings: Standings) -> Ints | None:
        """Renew the replicates that are `due`. If slots moved, return the old slot of each new one.

        Scores stay with their slots, and a new slot takes over the winner's.
        """
        if not due.any():
            return None
        renewal = self.bank.renew(standings)
        for name in sorted(standings.memory.keys() - self.memory.keys()):
            raise InputError(f"The bank's memory has a new key {name!r}. Add it to initial_memory.")
        self.memory = {k: _merged(due, standings.memory[k], v) for k, v in self.memory.items()}
        self.renewals = self.renewals + due
        self.renewed_at[due] = standings.time
        self.loss_at_renewal[due] += standings.plant_loss[due]
        if renewal is None:
            return None

        fresh, winner = self._checked(renewal), self.active
        active = slots(renewal[1], fresh, "The bank's renewed active candidate")
        old_size, new_size = width(self.candidates), width(fresh)
        size = new_size if due.all() else max(old_size, new_size)
        kept = {name: self._resized(values, size) for name, values in self.candidates.items()}
        self.candidates = {
            k: _merged(due, self._resized(fresh[k], size), v) for k, v in kept.items()
        }
        self.active = np.where(
            due, self._slot(active, new_size, size), self._slot(winner, old_size, size)
        )
        vacant = np.any([np.isnan(values) for values in kept.values()], axis=0)
        if size == old_size and not vacant.any():
            return None
        sources = self._resized(np.arange(old_size, dtype=float)[None], size)
        return np.where(vacant, winner[:, None], sources).astype(np.int64)

    def _resized(self, table: Floats, size: int) -> Floats:
        """Pad or cut each model's share of the slots."""
        if table.shape[1] == size:
            return table
        shares = table.reshape(len(table), self._models, -1)[..., : size // self._models]
        padded = np.full((len(table), self._models, size // self._models), np.nan)
        padded[..., : shares.shape[2]] = shares
        return padded.reshape(len(table), size)

    def _slot(self, index: Ints, before: int, after: int) -> Ints:
        model, place = np.divmod(index, before // self._models)
        return model * (after // self._models) + place

    def _checked(self, renewal: Any) -> dict[str, Floats]:
        if not isinstance(renewal, tuple) or len(renewal) != 2:
            raise InputError(
                f"The bank's renewal is {shown(renewal)}. Return (candidates, active)."
            )
        table, count = as_table(renewal[0], "The bank's renewal"), len(self.active)
        shape = next(iter(table.values())).shape
        if table.keys() != self.candidates.keys() or shape[:-1] not in ((), (1,), (count,)):
            raise InputError(
                f"The bank's renewal sets {list(table)} with shape {shape}. Set "
                f"{list(self.candidates)}, in one row for all {count} replicates or a row for each."
            )
        return {name: np.broadcast_to(table[name], (count, shape[-1])) for name in self.candidates}


def _merged(due: Mask, new: Any, old: np.ndarray) -> np.ndarray:
    return np.where(due.reshape(-1, *[1] * (old.ndim - 1)), new, old)
