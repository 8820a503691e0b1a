"""What a fault is."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import partial
from typing import ClassVar

import numpy as np

from spinstop.processing import Acquisition
from spinstop.processing.types import ComplexArray
from spinstop.simulator.preset import Source


class Fault(ABC):
    """Changes the transients of a source. The same seed and number always give the same transient."""

    acts_on_noise: ClassVar[bool] = True
    """It arises in the receiver. The others act on the sample's signal alone."""

    @abstractmethod
    def transient(self, source: Source, acquisition: Acquisition, seed: int, number: int) -> ComplexArray:
        """What becomes of transient `number` of `source`."""


def with_faults(source: Source, faults: Iterable[Fault], acquisition: Acquisition, seed: int) -> Source:
    """A source that has the faults, which act in the order given. Its transients are complex64."""
    for fault in faults:
        source = partial(fault.transient, source, acquisition, seed)
    return lambda number: source(number).astype(np.complex64, copy=False)
