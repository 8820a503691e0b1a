"""What the stand-ins share. Each is a program: `python -m spinstop.simulator.standins.NAME --help`."""

import json
import os
import secrets
import threading
from argparse import ArgumentParser, Namespace
from typing import Any

from spinstop.simulator.presets import preset_names


def parser(description: str | None) -> ArgumentParser:
    flags = ArgumentParser(description=description)
    flags.add_argument("--sample", default="halbach", choices=preset_names(), metavar="PRESET")
    flags.add_argument("--pace-s", type=float, default=0.1, help="the time from one scan to the next")
    flags.add_argument("--seed", type=int, help="by default each run draws its own")
    flags.add_argument("--lifeline", action="store_true", help="end when standard input closes")
    return flags


def parse(flags: ArgumentParser) -> Namespace:
    arguments = flags.parse_args()
    if arguments.lifeline:
        threading.Thread(target=_end_with_input, daemon=True).start()
    return arguments


def seed(flags: Namespace) -> int:
    """The seed for one run."""
    return secrets.randbits(53) if flags.seed is None else int(flags.seed)


def report(**facts: Any) -> None:
    """One line of JSON on standard output: first where the stand-in is, then how each run ended."""
    print(json.dumps(facts), flush=True)


def _end_with_input() -> None:
    while os.read(0, 4096):
        pass
    os._exit(0)
