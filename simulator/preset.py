"""What a simulated sample is."""

from collections.abc import Callable
from dataclasses import dataclass

from spinstop.processing import Acquisition
from spinstop.processing.types import ComplexArray

Source = Callable[[int], ComplexArray]
"""Gives transient number n, from 0, with the receiver phase applied. The same n gives the same values."""


@dataclass(frozen=True)
class Preset:
    """A sample in an instrument. It says nothing of the analysis."""

    description: str
    acquisition: Acquisition
    """Its `repetition_s` is what a real instrument would take."""
    source: Callable[[int], Source]
    """Makes the source for a seed."""
