"""Which files of a folder hold its data."""

import os
import re
from itertools import islice
from pathlib import Path

from spinstop.drivers.formats.limits import MAX_FILES, check_count

PARAMETER_FILES = ("acqu.par", "acq.par", "acqus", "acqu", "acqu2s", "procpar")
_SPECTRUM = re.compile(r"spec(?![a-z])|.*spectr(um|a)", re.I)
_NOT_DATA = re.compile(r"licen[cs]e|readme|\.|~\$|__macosx|pdata$", re.I)
# Single scans come before their average, and a vendor's own format before its exports.
_PREFERRED = tuple(
    re.compile(pattern, re.I)
    for pattern in (
        r"ser",
        r"fid",
        r"data\.4d",
        r"data\.3d",
        r"data\.2d",
        r"data\.1d",
        r"fid\.1d",
        r".*\.[2-4]d",
        r".*\.1d",
        r".*\.npz",
        r".*\.(tnt|jdf)",
        r".*\.(dx|jdx|jcamp|jcm)",
        r".*\.(npy|fid)",
        r"data\.(csv|tsv|dat|txt)",
        r".*\.(csv|tsv|dat|asc|dps)",
        r".*\.txt",
    )
)


def entries(folder: Path) -> list[Path]:
    """All that the `folder` holds, in the order in which a person would number it."""
    with os.scandir(folder) as scan:
        names = [entry.name for entry in islice(scan, MAX_FILES + 1)]
    check_count("files", len(names), MAX_FILES)
    return [folder / name for name in sorted(names, key=natural_order)]


def natural_order(name: str) -> str:
    """A key that sorts the `name` "9" before "10"."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.lower())


def is_spectrum(name: str) -> bool:
    """Whether a file of this `name` is one of the spectra that Prospa saves beside its FIDs."""
    return bool(_SPECTRUM.match(name))


def is_data_name(name: str) -> bool:
    """Whether a file of this `name` may hold time-domain data."""
    return not (_NOT_DATA.match(name) or is_spectrum(name)) and preference(name) < len(_PREFERRED)


def preference(name: str) -> int:
    """The rank of a file of this `name` among the forms in which an experiment is saved. The best is 0."""
    return next((rank for rank, pattern in enumerate(_PREFERRED) if pattern.fullmatch(name)), len(_PREFERRED))


def most_preferred(files: list[Path]) -> list[Path]:
    """Those of one folder's data `files` that have the best rank."""
    if files and sibling(files[0].parent, "acqus"):  # The text files of a Bruker experiment are its logs.
        files = [path for path in files if path.suffix.lower() != ".txt"]
    best = min((preference(path.name) for path in files), default=0)
    return [path for path in files if preference(path.name) == best]


def data_files(folder: Path) -> list[Path]:
    """The `folder`'s data files of the most preferred format, or else those of the experiments in it."""
    found = [path for path in entries(folder) if not _NOT_DATA.match(path.name)]
    inner = [path for path in found if path.is_dir()]
    files = most_preferred([path for path in found if is_data_name(path.name) and not path.is_dir()])
    if files and not _are_notes(files, inner):
        return files
    if len(inner) == 1 and not inner[0].is_symlink():
        return data_files(inner[0])
    return [
        file for path in inner if is_experiment(path) and not path.is_symlink() for file in data_files(path)
    ]


def _are_notes(files: list[Path], inner: list[Path]) -> bool:
    """Text beside `inner` folders is a note on them. So is a table, such as of delays, beside experiments."""
    if not inner or is_experiment(files[0].parent):
        return False
    from_last = len(_PREFERRED) - preference(files[0].name)
    return from_last == 1 or (from_last == 2 and sum(map(is_experiment, inner)) > 1)


def is_experiment(folder: Path) -> bool:
    """Whether the `folder` holds a vendor's parameter file."""
    return any(sibling(folder, name) for name in PARAMETER_FILES)


def sibling(folder: Path, name: str) -> Path | None:
    """The file of this `name` in the `folder`, also if an old copy has put the name in capitals, or None."""
    return next(
        (path for each in (name, name.upper(), name.capitalize()) if (path := folder / each).exists()), None
    )


def experiment_around(path: Path) -> Path | None:
    """The experiment that a file or folder is part of. Bruker's processed data lie under `pdata`."""
    path = path.absolute()
    processed = [part for part in (path, *path.parents)[:3] if part.name == "pdata"]
    folder = (processed[0] if processed else path).parent
    return folder if is_experiment(folder) else None
