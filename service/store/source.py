"""A stored run, as the exports read it."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np

from spinstop.processing import Verdict
from spinstop.processing.types import ComplexArray, RealArray, View
from spinstop.service.models import Run
from spinstop.service.store.sharing import OWN
from spinstop.service.store.store import Store

_CHUNK_VALUES = 1 << 17
_CHUNK_VERDICTS = 256


@dataclass(frozen=True)
class RunSource:
    """Ends where `run` does, even if acquisition goes on. No read holds the store for long."""

    store: Store
    run: Run

    def verdicts(self) -> Iterator[Verdict]:
        after = 0
        while page := self.store.verdicts(self.run.id, after, _CHUNK_VERDICTS):
            yield from (verdict for verdict in page if verdict.block <= self.run.block)
            if (after := page[-1].block) >= self.run.block:
                return

    def view(self) -> View:
        kept = self.store.view_at(self.run.id, self.run.block) or self.store.view_at(self.run.id)
        return kept[1] if kept else {}

    def transients(self) -> Iterator[ComplexArray]:
        return self._chunks(OWN, self.run.transients)

    def references(self) -> dict[str, tuple[int, Iterator[ComplexArray]]]:
        loans = self.store.references(self.run.id)
        return {loan.role: (loan.count, self._chunks(loan.role, loan.count)) for loan in loans}

    def carrier_offsets_hz(self) -> RealArray:
        return np.array(self.store.carrier_offsets_hz(self.run.id, self.run.transients), np.float64)

    def _chunks(self, role: str, total: int) -> Iterator[ComplexArray]:
        if self.run.acquisition is None:
            return
        shape = self.run.acquisition.shape
        step = max(1, _CHUNK_VALUES // prod(shape))
        for first in range(0, total, step):
            yield self.store.transients(self.run.id, first, min(step, total - first), shape, role)
