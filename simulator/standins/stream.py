"""Stands in for a console script on the wire protocol, at a loopback port or a pseudo-terminal.

It runs on the one-file sender, which shares no code with the drivers, so each checks the other.
"""

import os
import sys
import time
from argparse import Namespace
from contextlib import suppress

from spinstop.simulator.band import TunablePreset, tuned_source
from spinstop.simulator.presets import preset
from spinstop.simulator.senders.spinstop_sender import Acquisition, Sender
from spinstop.simulator.standins import program

_RETUNE_RANGE_HZ = 100_000.0
_MOST_HELD = 64
"""With no pace of its own, the stand-in waits while the daemon is this many transients behind."""


class _Terminal:
    """The near end of a pseudo-terminal, with the methods of a non-blocking socket."""

    def __init__(self) -> None:
        if sys.platform == "win32":
            sys.exit("Windows has no pseudo-terminal")
        import tty

        self._near, far = os.openpty()
        tty.setraw(far)
        os.set_blocking(self._near, False)
        self.address = f"serial:{os.ttyname(far)}"

    def fileno(self) -> int:
        return self._near

    def recv(self, size: int) -> bytes:
        return os.read(self._near, size)

    def send(self, data: bytes) -> int:
        return os.write(self._near, data)

    def close(self) -> None:
        os.close(self._near)


def _serve(flags: Namespace) -> None:
    sample = preset(flags.sample)
    tunable = isinstance(sample, TunablePreset)
    paced = sample.acquisition.model_copy(update={"repetition_s": flags.pace_s or None})
    terminal = _Terminal() if flags.serial else None
    with Sender(
        terminal or f"tcp://127.0.0.1:{flags.port}",
        Acquisition(**paced.model_dump()),
        retune=(lambda mhz: None) if tunable else None,  # The source is given the offset with each scan.
        retune_range_hz=_RETUNE_RANGE_HZ * tunable,
        name="stream stand-in",
    ) as sender:
        program.report(address=terminal.address if terminal else sender.address)
        for run in sender.runs():
            source, first = tuned_source(sample, program.seed(flags)), run.count
            for _ in run:
                time.sleep(flags.pace_s or 0.05 * (run.held > _MOST_HELD))
                run.send(source(run.count, run.carrier_offset_hz).astype("<c8"))
            program.report(scans=run.count - first)


def main() -> None:
    parser = program.parser(__doc__)
    parser.add_argument("--port", type=int, default=0, help="by default a free one")
    parser.add_argument("--serial", action="store_true", help="use a pseudo-terminal")
    _serve(program.parse(parser))


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        main()
