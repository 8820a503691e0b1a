"""A daemon that lives no longer than the demo that started it."""

import json
import os
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from spinstop.service.cli.errors import CommandError
from spinstop.service.demo.children import child, last_words

_LISTENING = "spinstop is listening on "


@contextmanager
def temporary_daemon(folder: Path, instruments: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    """Runs `spinstop serve` on a free port, with its files in `folder`, and yields its address.

    The user's own configuration and SPINSTOP_ variables do not reach it.
    """
    config, log = folder / "spinstop.toml", folder / "daemon.log"
    config.write_text(f"instruments = {_toml(instruments)}\n", encoding="utf-8")
    flags = ["--port", "0", "--data", str(folder / "data"), "--config", str(config)]
    env = {name: value for name, value in os.environ.items() if not name.upper().startswith("SPINSTOP_")}
    with child(log, __name__, "serve", *flags, env=env) as output:
        line = next((line for line in output if line.startswith(_LISTENING)), None)
        if line is None:
            raise CommandError(f"the demo's daemon did not start: {last_words(log)}")
        yield line.removeprefix(_LISTENING).split()[0]


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(each)}" for key, each in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False, default=os.fspath)


def _end_with_parent(lifeline: int) -> None:
    """The pipe on standard input closes however the demo ends, even when it is killed."""
    os.read(lifeline, 1)
    signal.raise_signal(signal.SIGTERM)


if __name__ == "__main__":
    from spinstop.service.cli import main

    # The worker inherits descriptor 0, and must not share the pipe.
    pipe = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    threading.Thread(target=_end_with_parent, args=[pipe], daemon=True).start()
    main()
