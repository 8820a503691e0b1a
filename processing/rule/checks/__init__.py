"""The checks that the scans of every kind of experiment go through. A kind adds those of its own model."""

from collections.abc import Callable
from typing import Protocol

from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.checks.clipping import Clipping
from spinstop.processing.rule.findings import FailedCheck, Findings
from spinstop.processing.rule.options import BaseOptions
from spinstop.processing.types import ComplexArray


class ScanCheck(Protocol):
    """Watches the scans of one run as they were recorded."""

    def add(self, scans: ComplexArray) -> None:
        """Takes the scans that screening has passed."""

    def failed(self, findings: Findings, options: BaseOptions) -> FailedCheck | None:
        """What the scans so far contradict, if anything. `findings` is the latest analysis of them."""


SCAN_CHECKS: tuple[Callable[[BaseAcquisition], ScanCheck], ...] = (Clipping,)
