"""Keeps unusable scans out of the average, for every kind of experiment.

A scan is judged by its power and its noise. Neither depends on the scan's phase, so the choice of scans
cannot make noise add up to a line.
"""

from spinstop.processing.rule.screening.rejections import FAILING_STREAK
from spinstop.processing.rule.screening.screen import Screen

__all__ = ["FAILING_STREAK", "Screen"]
