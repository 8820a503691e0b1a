"""The demo's child processes, which end when their standard input closes."""

import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO

_PATIENCE_S = 30


@contextmanager
def child(log: Path, module: str, *arguments: str, env: Mapping[str, str] | None = None) -> Iterator[IO[str]]:
    """Runs a module, and yields its output. Ctrl-C reaches only the caller, which ends it in turn."""
    with (
        log.open("wb") as errors,
        subprocess.Popen(
            [sys.executable, "-P", "-m", module, *arguments],
            env=env,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        ) as process,
    ):
        assert process.stdin and process.stdout
        try:
            yield process.stdout
        finally:
            process.stdin.close()
            try:
                process.wait(_PATIENCE_S)
            except subprocess.TimeoutExpired:
                process.kill()


def last_words(log: Path) -> str:
    """The last line that a child wrote to its standard error."""
    return log.read_text(errors="replace").strip().rpartition("\n")[2].removeprefix("spinstop: ")
