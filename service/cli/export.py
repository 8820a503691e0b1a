"""`spinstop export`: a run from a daemon, as a file."""

from pathlib import Path
from typing import Annotated, Any

import typer

from spinstop.processing.rule.wording import listed
from spinstop.processing.spectrum.settings import SpectrumSettings
from spinstop.service.cli.connection import Token, Url
from spinstop.service.cli.errors import CommandError, plain
from spinstop.service.cli.flags import spectrum_flags
from spinstop.service.client.client import Client
from spinstop.service.exports import FORMATS

# By the last part of each ending. Of two formats that share one, the first is meant.
_BY_SUFFIX = {Path(f"x{format.suffix}").suffix: name for name, format in reversed(FORMATS.items())}


@spectrum_flags
def export(
    run_id: Annotated[str, typer.Argument(metavar="ID", help="The run's id, as `spinstop runs` lists it.")],
    format: Annotated[
        str | None,
        typer.Option(
            "--format",
            metavar="NAME",
            help=f"{', '.join(FORMATS)}. By default, what the output's name ends in, or npz.",
        ),
    ] = None,
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="PATH", help="A file or a folder. By default, this folder."),
    ] = None,
    url: Url = None,
    token: Token = None,
    *,
    spectrum: dict[str, Any],
) -> None:
    """Save a run's data or report, and print the file's path. The run may still be going.

    The flags that process the spectrum apply to the formats html, phased and integrals.
    """
    format = format or _BY_SUFFIX.get(Path(output or "").suffix.lower(), "npz")
    SpectrumSettings(**spectrum)
    if spectrum and format in FORMATS and not FORMATS[format].processed:
        processed = listed([name for name, each in FORMATS.items() if each.processed], "or")
        raise CommandError(f"{format} holds no processed spectrum: choose --format {processed}")
    with Client(url, token) as client:
        print(plain(client.export(run_id, format, output, spectrum=spectrum)))
