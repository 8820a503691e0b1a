"""Arrays as bytes, for the store and the worker's link. Nothing is pickled."""

from io import BytesIO
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinstop.processing.types import View


def pack_view(view: View) -> bytes:
    """The bytes of an `.npz` file."""
    buffer = BytesIO()
    np.savez(buffer, allow_pickle=False, **view)
    return buffer.getvalue()


def unpack_view(data: bytes) -> View:
    with np.load(BytesIO(data), allow_pickle=False) as arrays:
        return dict(arrays)


def unpack_array(data: bytes | memoryview, dtype: str, shape: tuple[int, ...]) -> NDArray[Any]:
    """A read-only array over `data`, which is what `tobytes` gave. Misaligned data are copied."""
    array = np.require(np.frombuffer(memoryview(data).toreadonly(), dtype), requirements="A")
    return array.reshape(shape)
