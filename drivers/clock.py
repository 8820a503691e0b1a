"""A clock for time-outs that stands still while this process does."""

import threading
import time

# The clock is read this often, so that a much longer gap between two readings can only be a pause.
_TICK_S = 0.25
_LONGEST_GAP_S = 1.0


class _AwakeClock:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._read_at: float | None = None
        self._paused_s = 0.0

    def read(self) -> float:
        with self._lock:
            now = time.monotonic()
            if self._read_at is None:
                threading.Thread(target=self._tick, name="spinstop-clock", daemon=True).start()
            else:
                self._paused_s += max(0.0, now - self._read_at - _LONGEST_GAP_S)
            self._read_at = now
            return now - self._paused_s

    def _tick(self) -> None:
        while True:
            time.sleep(_TICK_S)
            self.read()


_CLOCK = _AwakeClock()


def awake_s() -> float:
    """Seconds from an arbitrary start, in which a pause of the whole process counts as one second.

    A laptop that sleeps hears nothing from its instrument. A time-out on `time.monotonic` would take that for
    the instrument's silence.
    """
    return _CLOCK.read()
