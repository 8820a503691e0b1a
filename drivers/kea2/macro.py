"""spinstop.mac, and the calls of it that Prospa is given."""

import re
import threading
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path

Send = Callable[[str], None]
"""Has Prospa run a command, and returns when it has. Raises OSError."""

COMPLETE = "spinstop:complete()"


def write_macro(folder: Path) -> Path:
    """Puts spinstop.mac into the folder, with Windows line ends, and gives its path."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "spinstop.mac"
    lines = files(__package__).joinpath(path.name).read_bytes().splitlines()
    path.write_bytes(b"".join(line + b"\r\n" for line in lines))
    return path


def literal(spool: Path) -> str:
    """The path as a Prospa string. Raises ValueError if Prospa could take it for anything else."""
    if not re.fullmatch(r"[A-Za-z0-9 _.:/\\-]+", str(spool)):
        raise ValueError(f"the path {str(spool)!r} may hold only ASCII letters, digits, spaces and _ . -")
    return '"' + str(spool).replace("\\", "\\\\") + '"'


def relay_line(spool: Path, scan_variable: str = "data") -> str:
    """The line for an experiment's scan loop, in which `scan_variable` holds the scan as it was read."""
    return f"check = spinstop:relay({literal(spool)}, {scan_variable}, pAcq, scan, pcList, guipar, check)"


def launch_command(spool: Path) -> str:
    return f"spinstop:launch({literal(spool)})"


class Call:
    """A command under way in Prospa. A launch lasts as long as its experiment, so each has a thread."""

    def __init__(self, send: Send, command: str) -> None:
        self.returned = False
        self.failure = ""
        threading.Thread(target=self._run, args=(send, command), daemon=True).start()

    def _run(self, send: Send, command: str) -> None:
        try:
            send(command)
        except OSError as error:
            self.failure = str(error)
        finally:
            self.returned = True
