"""A real `spinstop serve` process on a free loopback port."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import httpx
from websockets.sync.client import connect

from .ports import free_port

SPINSTOP = [sys.executable, "-m", "spinstop.service"]
SEEDED = ["-P", str(Path(__file__).with_name("seeded.py"))]
"""Python's arguments before a script whose noise must be the same each time."""


def wait_for(condition, timeout=120.0, pause=0.02):
    """The first true value of `condition()`. A long wait asks less often, so as not to add to the load."""
    began = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - began
        assert waited < timeout, f"still waiting after {timeout} s"
        time.sleep(max(pause, min(0.25, waited / 10)))
    return value


def toml(value):
    if isinstance(value, dict):
        pairs = (f"{json.dumps(key)} = {toml(item)}" for key, item in value.items() if item is not None)
        return "{" + ", ".join(pairs) + "}"
    return json.dumps(value, default=str, ensure_ascii=False)


class Daemon:
    """Further keywords are top-level settings of the configuration. `start` again keeps port and data.

    A run that names no seed gets that of the variable TEST_SEED. If that is empty, the run draws its own.
    """

    def __init__(self, folder, instruments=None, token=None, env=None, **settings):
        self.folder = Path(folder)
        self.data = self.folder / "data"
        self.config = self.folder / "spinstop.toml"
        self.token = token
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.port = free_port()
        self.process = None
        self.http = None
        self.env = {name: value for name, value in os.environ.items() if name != "SPINSTOP_TOKEN"} | (
            env or {}
        )
        self.folder.mkdir(parents=True, exist_ok=True)
        settings |= {"instruments": instruments, "token": token}
        lines = [f"{name} = {toml(value)}\n" for name, value in settings.items() if value is not None]
        self.config.write_text("".join(lines) or "# No settings.\n", encoding="utf-8")

    def __enter__(self):
        return self.start()

    def __exit__(self, kind, *_):
        self.stop()
        if kind:
            print(self.log())

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    @property
    def command(self):
        program = [sys.executable, *SEEDED] if self.env.get("TEST_SEED") else SPINSTOP
        return [*program, "serve", f"--port={self.port}", f"--data={self.data}", f"--config={self.config}"]

    def start(self, stderr=None):
        """Standard error goes to the file that `log` reads, unless another place is given."""
        with (self.folder / "daemon.log").open("ab") as log:
            self.process = subprocess.Popen(
                self.command, stdout=subprocess.PIPE, stderr=stderr or log, env=self.env, text=True
            )
        with self.process.stdout as output:
            listening = re.search(r":(\d+)$", output.readline())
        if not listening:
            self.kill()
            raise AssertionError(f"the daemon did not start:\n{self.log()}")
        assert int(listening[1]) == self.port
        self.http = httpx.Client(
            base_url=f"{self.url}/api/v1", headers=self.headers, timeout=60, trust_env=False, verify=False
        )
        return self

    def stop(self):
        """SIGTERM. Gives the exit status."""
        self.process.terminate()
        try:
            return self.process.wait(60)
        finally:
            self.kill()

    def kill(self):
        self.process.kill()
        self.process.wait()
        if self.http:
            self.http.close()

    def log(self):
        return (self.folder / "daemon.log").read_text(encoding="utf-8", errors="replace")

    def wait_for_log(self, text):
        """The log is written by a thread of its own, so a line may come after the answer to a request."""
        wait_for(lambda: text in self.log())

    def get(self, path, **query):
        response = self.http.get(path, params=query)
        assert response.status_code == 200, response.text
        return response.json()

    def start_run(self, **body):
        response = self.http.post("/runs", json=body)
        assert response.status_code == 201, response.text
        return response.json()["id"]

    def run(self, run_id):
        return self.get(f"/runs/{run_id}")

    def wait(self, run_id, until=None, timeout=120.0):
        """The run, once `until(run)` holds. By default, once it has ended."""

        def reached():
            run = self.run(run_id)
            if until(run) if until else run["reason"]:
                return run
            assert not run["reason"], f"the run ended first, as {run['reason']}: {run['error']}"
            return None

        return wait_for(reached, timeout, pause=0.04)

    def events(self, run_id, **options):
        """The run's WebSocket, as a context manager."""
        options = {"additional_headers": self.headers, "proxy": None, "open_timeout": 60} | options
        return connect(f"ws://127.0.0.1:{self.port}/api/v1/runs/{run_id}/events", **options)

    def worker_pid(self):
        """Waits until a worker is ready."""
        return wait_for(
            lambda: (worker := self.get("/health")["worker"])["state"] == "ready" and worker["pid"]
        )
