"""A quicker start for the processes of the service."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def long_lived_imports() -> Iterator[None]:
    """Keeps the garbage collector from searching what is imported within, now and later.

    Those searches take up to a third of the time that a process needs to start.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
