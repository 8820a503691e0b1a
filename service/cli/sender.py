"""`spinstop sender`."""

import re
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from spinstop.service.cli.errors import CommandError

_PYTHON, _MATLAB = "spinstop_sender.py", "SpinstopSender.m"
_MARK = "speaks version 1 of the wire protocol"
"""Both senders say this of themselves, so a file that does may be replaced by a newer one."""


def sender(
    write: Annotated[
        Path, typer.Option(metavar="FILE", help=f"Such as {_PYTHON} for Python, or {_MATLAB} for MATLAB.")
    ],
) -> None:
    """Write the sender as one file, for a console's computer that has no spinstop.

    The Python file needs only the standard library of Python 3.7. The other is for MATLAB and Octave.
    """
    path = write / _PYTHON if write.is_dir() else write
    original = Path({".py": _PYTHON, ".m": _MATLAB}.get(path.suffix.lower(), ""))
    if not original.name:
        raise CommandError(f"the file's name must end in .py or .m, as in {_PYTHON} or {_MATLAB}")
    if path.suffix.lower() == ".m" and not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", path.stem):
        raise CommandError("MATLAB names the class after its file: use only letters, digits and underscores")
    if path.is_file() and path.stat().st_size and _MARK.encode() not in path.read_bytes():
        raise CommandError(f"{path} exists and is not a sender, so it was left alone")
    text = files("spinstop.simulator.senders").joinpath(original.name).read_text("ascii")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text.replace(original.stem, path.stem) if path.stem.isidentifier() else text, "utf-8")
    print(f"Wrote {path}. Put it beside your console script; its first lines show how to use it.")
