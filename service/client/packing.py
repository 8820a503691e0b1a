"""A recording as the one file that an upload takes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from spinstop.service.client.errors import ClientError


@contextmanager
def as_one_file(path: Path, limit_bytes: int | None) -> Iterator[tuple[str, IO[bytes]]]:
    """Gives a name and an open file. A folder, or a file within an experiment, becomes a zip."""
    from tempfile import TemporaryFile
    from zipfile import ZipFile

    from spinstop.drivers.formats.folders import experiment_around, is_data_name

    path = path.resolve(strict=True)
    folder = (
        path
        if path.is_dir()
        else None
        if path.suffix.lower() in (".zip", ".npz", ".npy")
        else experiment_around(path)
    )
    files = [path] if folder is None else sorted(file for file in folder.rglob("*") if file.is_file())
    if path.parent == folder and is_data_name(path.name):  # The file that was named, and not its neighbour.
        files = [file for file in files if file == path or not is_data_name(file.name)]
    size = sum(file.stat().st_size for file in files)
    if limit_bytes is not None and size > limit_bytes:
        raise ClientError(
            f"{folder or path} takes {size:,} bytes, and the daemon takes at most {limit_bytes:,}", 413
        )
    with path.open("rb") if folder is None else TemporaryFile() as opened:
        if folder is not None:
            with ZipFile(opened, "w", strict_timestamps=False) as archive:
                for file in files:
                    archive.write(file, file.relative_to(folder))
            opened.seek(0)
        yield (path.name if folder is None else f"{_telling_name(folder)}.zip"), opened


def _telling_name(folder: Path) -> str:
    """Consoles number their experiments, and the folder above says what the sample was."""
    return f"{folder.parent.name} {folder.name}".strip() if folder.name.isdigit() else folder.name
