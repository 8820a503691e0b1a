"""The processes of the soak: a daemon, a Kea2's bridge and its Prospa, and a stream console."""

import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.support.daemon import Daemon
from tests.support.instruments import Cutter, Program, bridge, console, prospa

SAMPLE = "halbach"
TIMEOUT_S = 4
"""How long a link may be down. It is short so that an outage which fails a run is short too."""


@dataclass
class Lab:
    daemon: Daemon
    consoles: dict[str, Program]
    links: dict[str, Cutter]
    bridge: Program


@contextmanager
def open_lab(folder: Path) -> Iterator[Lab]:
    flags, spool = (f"--sample={SAMPLE}", "--pace-s=0.06"), folder / "spool"
    with ExitStack() as stack:
        kea = stack.enter_context(bridge(spool))
        consoles = {
            "kea2": stack.enter_context(prospa(spool, *flags)),
            "stream": stack.enter_context(console(*flags)),
        }
        addresses = {"kea2": kea.address, "stream": consoles["stream"].address}
        links = {name: stack.enter_context(Cutter(address)) for name, address in addresses.items()}
        instruments = {
            name: {"driver": name, "address": link.address, "timeout_s": TIMEOUT_S}
            for name, link in links.items()
        }
        never_answers = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        webhook = f"http://127.0.0.1:{never_answers.getsockname()[1]}/"
        daemon = Daemon(folder, instruments, webhook=webhook, worker={"silence_timeout_s": 3})
        yield Lab(stack.enter_context(daemon), consoles, links, kea)
