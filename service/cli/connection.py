"""The flags that say which daemon a command talks to. `Client` reads the environment for them."""

import re
from pathlib import Path
from typing import Annotated

import typer

Url = Annotated[
    str | None,
    typer.Option(
        "--url", metavar="URL", help="The daemon. By default SPINSTOP_URL, then http://127.0.0.1:8765."
    ),
]
Token = Annotated[
    str | None,
    typer.Option(
        "--token", metavar="TOKEN", help="The daemon's token. SPINSTOP_TOKEN keeps it out of sight."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print one result a line, as JSON.")]


def download_if_run(path: Path, folder: Path, url: str | None, token: str | None) -> Path:
    """Gives `path`, unless that is no file but a run's id. It then saves the run's export in `folder`."""
    if not re.fullmatch(r"[0-9a-f]{12}", str(path)) or path.exists():
        return path
    from spinstop.service.client.client import Client

    with Client(url, token) as client:
        return client.export(str(path), "npz", folder / str(path))
