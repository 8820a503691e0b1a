"""The daemon's own worker. Its orders come on standard input, and it ends when that pipe closes."""

import json
import os
import sys
from threading import Thread

from spinstop.service.daemon.logs import configure_logs
from spinstop.service.startup import long_lived_imports


def _end_with_the_daemon(pipe: int) -> None:
    while os.read(pipe, 1):
        pass
    os._exit(0)


if __name__ == "__main__":
    orders = json.loads(sys.stdin.readline() or sys.exit())
    configure_logs(orders["log_format"])
    # On Windows, a read that waits on descriptor 0 itself can block the loading of a library.
    lifeline = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    Thread(target=_end_with_the_daemon, args=[lifeline], daemon=True).start()
    with long_lived_imports():
        from spinstop.service.worker.process import Worker
    Worker(orders["address"], orders["secret"]).serve()
