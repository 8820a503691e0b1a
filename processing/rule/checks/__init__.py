"""The checks that the scans of every kind of experiment go through. A kind adds those of its own model."""

from collections.abc import Callable
from typing import Protocol

from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.checks.clipping import Clipping
from spinstop.processing.rule.checks.steadiness import Steadiness
from spinstop.processing.rule.findings import Findings
from spinstop.processing.types import ComplexArray


class ScanCheck(Protocol):
    """Watches the scans of one run as they were recorded."""

    def add(self, scans: ComplexArray) -> None:
        """Takes the scans that screening has passed."""

    def review(self, findings: Findings) -> Findings:
        """The latest analysis. If the scans contradict it, it is corrected and has one more failed check."""


SCAN_CHECKS: tuple[Callable[[BaseAcquisition], ScanCheck], ...] = (Clipping, Steadiness)
