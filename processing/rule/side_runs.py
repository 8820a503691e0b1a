"""Reads the transients of a run that serves this one: a blank, or a reference for the line shape."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np
from numpy.typing import ArrayLike

from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.screening import Screen
from spinstop.processing.types import ComplexArray, SettingError

Transients = Iterable[ArrayLike]
"""Blocks [n, *shape], single transients, or one array [n, *shape]."""

_BLOCK = 8


def sound_scans(
    transients: Transients, acquisition: BaseAcquisition, screen: Screen, field: str
) -> Iterator[ComplexArray]:
    """The scans that pass `screen`, in blocks. Those that hold NaN are skipped.

    Raises:
        SettingError: Their shape is not that of `acquisition`, or none can be used. It names `field`.
    """
    if isinstance(transients, np.ndarray) and transients.ndim <= len(acquisition.shape):
        transients = [transients]
    each = chain.from_iterable(_split(part, acquisition, field) for part in transients)
    usable = (scan for scan in each if not acquisition.fault(scan))
    count = 0
    while True:
        block = np.array(list(islice(usable, _BLOCK)))
        if len(sound := screen.keep(block) if len(block) else screen.release()):
            count += len(sound)
            yield sound
        if not len(block):
            break
    if not count:
        raise SettingError(field, "it holds no transient that can be used")


def _split(part: ArrayLike, acquisition: BaseAcquisition, field: str) -> ComplexArray:
    values, axes = np.asarray(part, complex), len(acquisition.shape)
    shape = values.shape[1:] if values.ndim > axes else values.shape
    if shape != acquisition.shape:
        raise SettingError(
            field,
            f"its transients have the shape {list(shape)}, and this run's have {list(acquisition.shape)}",
        )
    return values.reshape(-1, *shape)
