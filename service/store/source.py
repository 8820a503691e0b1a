"""A stored run, as the exports read it."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

from spinstop.processing import Verdict
from spinstop.processing.types import ComplexArray, View
from spinstop.service.models import Run
from spinstop.service.store.store import Store

_CHUNK_VALUES = 1 << 17
_CHUNK_VERDICTS = 256


@dataclass(frozen=True)
class RunSource:
    """Ends where `run` does, even if acquisition goes on. No read holds the store for long."""

    store: Store
    run: Run

    def verdicts(self) -> Iterator[Verdict]:
        for after in range(0, self.run.block, _CHUNK_VERDICTS):
            yield from self.store.verdicts(self.run.id, after, min(_CHUNK_VERDICTS, self.run.block - after))

    def view(self) -> View:
        kept = self.store.view_at(self.run.id, self.run.block) or self.store.view_at(self.run.id)
        return kept[1] if kept else {}

    def transients(self) -> Iterator[ComplexArray]:
        if self.run.acquisition is None:
            return
        shape, total = self.run.acquisition.shape, self.run.transients
        step = max(1, _CHUNK_VALUES // prod(shape))
        for first in range(0, total, step):
            yield self.store.transients(self.run.id, first, min(step, total - first), shape)
