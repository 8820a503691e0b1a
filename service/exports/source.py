"""What an export is made from."""

from collections.abc import Iterable, Mapping
from typing import Protocol, runtime_checkable

import numpy as np

from spinstop.processing import Acquisition, Verdict
from spinstop.processing.types import ComplexArray, RealArray, View
from spinstop.service.models import Run


class ExportSource(Protocol):
    """A run at one moment: from the daemon's store, or from the replay of a file.

    The methods may block, and each may be called more than once.
    """

    @property
    def run(self) -> Run: ...

    def verdicts(self) -> Iterable[Verdict]:
        """Every block's verdict, in order."""

    def view(self) -> View:
        """The arrays behind the latest verdict. Empty before the first."""

    def transients(self) -> Iterable[ComplexArray]:
        """The first `run.transients` transients, in chunks [n, *shape] of a few megabytes at most."""

    def references(self) -> Mapping[str, tuple[int, Iterable[ComplexArray]]]:
        """For the run's `blank_run` and `shape_run`, if any: the count of transients, and their chunks."""


@runtime_checkable
class StoredCarriers(Protocol):
    """A source that knows the carrier at which each transient was recorded."""

    def carrier_offsets_hz(self) -> RealArray: ...


def acquisition_of(source: ExportSource) -> Acquisition:
    """For the formats that are offered only once it is known."""
    acquisition = source.run.acquisition
    assert acquisition is not None
    return acquisition


def plain_average(source: ExportSource) -> ComplexArray:
    """The mean of all stored transients, as the spectrometer itself would have formed it."""
    total = np.zeros(acquisition_of(source).shape, np.complex128)
    for chunk in source.transients():
        total += chunk.sum(axis=0, dtype=np.complex128)
    return total / source.run.transients
