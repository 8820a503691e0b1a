"""Gives the bridge time to stop the console when its window is closed on Windows.

Windows ends a process as soon as its handlers of that event have returned, which is before any Python
signal handler has acted. A handler of our own may take 5 s. This has not yet run on Windows.
"""

import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_ENDING_EVENTS = (2, 5, 6)  # CTRL_CLOSE_EVENT, CTRL_LOGOFF_EVENT and CTRL_SHUTDOWN_EVENT.
_GRACE_S = 4.5


@contextmanager
def when_window_closes(request_end: Callable[[], None]) -> Iterator[None]:
    """Calls `request_end` from another thread, and keeps the process alive until this block is left."""
    windows: Any = ctypes
    if not hasattr(windows, "WINFUNCTYPE"):  # Only Windows has it.
        yield
        return
    left = threading.Event()

    def handle(event: int) -> bool:
        if event not in _ENDING_EVENTS:
            return False  # Ctrl+C goes on to Python's own handler.
        request_end()
        left.wait(_GRACE_S)
        return True

    handler = windows.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint32)(handle)
    _handlers.append(handler)
    windows.WinDLL("kernel32").SetConsoleCtrlHandler(handler, True)
    try:
        yield
    finally:
        left.set()


_handlers: list[object] = []
"""Windows may call a handler until the process ends, so none may be garbage-collected."""
