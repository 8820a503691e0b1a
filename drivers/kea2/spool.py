"""The folder through which the bridge and spinstop.mac talk (docs/reference/kea2.md lists its files)."""

import hashlib
import re
import secrets
import shutil
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spinstop.drivers.formats import prospa
from spinstop.drivers.formats.prospa_parameters import Parameters, count
from spinstop.drivers.formats.recording import FormatError, Hints
from spinstop.drivers.formats.text import read_text
from spinstop.processing.types import ComplexArray

FORMAT = 1

_OFFER = "offer.lst"
_FOLDER = re.compile(r"run-([0-9a-f]+)-([0-9]+)-[0-9a-f]{8}")
_SCAN = re.compile(r"([0-9]{8})_[0-3]\.1d")
_PROSPA = Hints(decimal="point")


def read_scan(path: Path) -> ComplexArray:
    """A scan with its receiver phase applied, in spinstop's sign. Raises FormatError until it is whole."""
    values = prospa.read_binary(path).values
    if values.dtype.kind != "c":
        raise FormatError(f"{path.name} holds real numbers, not the complex data of a scan")
    with np.errstate(invalid="ignore"):
        return (values.ravel() * np.complex64(1j ** int(path.stem[-1]))).conj()


@dataclass(frozen=True)
class Loaded:
    """The experiment that KeaExpert has loaded, with the values that it would run."""

    experiment: str
    folder: Path | None
    parameters: Parameters


@dataclass(frozen=True)
class RunFolder:
    """The files of one start of the console. Its scan 0 is the run's transient `first`."""

    path: Path
    first: int

    @property
    def claimed(self) -> bool:
        return (self.path / _OFFER).exists()

    @property
    def approved(self) -> bool:
        return (self.path / "go").exists()

    def parameters(self) -> Parameters | None:
        """None until the macro has written them all. Raises FormatError."""
        parameters = self._list("acqu.par")
        if not isinstance(version := parameters.get("spinstopFormat"), float):
            return None
        if version != FORMAT:
            raise FormatError(f"spinstop.mac writes format {version:g} and the bridge reads {FORMAT}")
        return parameters

    def scan(self, number: int) -> Path | None:
        paths = (self.path / f"{number:08d}_{turns}.1d" for turns in range(4))
        return next(filter(Path.exists, paths), None)

    def scans(self) -> dict[int, Path]:
        """The files of the scans that are still here, by the index of their transient in the run."""
        names = filter(None, (_SCAN.fullmatch(path.name) for path in self.path.iterdir()))
        return {self.first + int(name[1]): self.path / name[0] for name in names}

    def ended_after(self) -> int | None:
        """The number of scans, once the loop has been told to end."""
        return count(self._list("end.par"), "scans")

    def ran_all_scans(self) -> bool:
        """Whether the loop has made its last planned pass, so that it cannot come round again."""
        return "last" in self._list("end.par")

    def loaded(self) -> Loaded | None:
        """What KeaExpert would run. None until the macro has written it. Raises FormatError."""
        if not (path := self.path / "loaded.lst").exists():
            return None
        experiment, folder, *_ = (*read_text(path).splitlines(), "", "")
        return Loaded(experiment.strip(), Path(folder) if folder else None, self._list("loaded.par"))

    def approve(self) -> None:
        """Lets the macro run the experiment that it has loaded."""
        (self.path / "go").touch()

    def disapprove(self) -> None:
        (self.path / "go").unlink(missing_ok=True)

    def fault(self) -> str:
        """The macro's words for why it did not launch the experiment, or had to abort it."""
        with suppress(OSError, FormatError):
            return " ".join(read_text(self.path / "fault.lst").split())
        return ""

    def set_experiment(self, experiment: str, lines: Iterable[str]) -> None:
        """The name is kept out of the offer, so that an older macro fails: it would not await approval."""
        _write_list(self.path / "experiment.lst", [experiment])
        _write_list(self.path / "settings.par", lines)

    def show_life(self) -> None:
        if not (path := self.path / "alive").exists():
            path.touch()

    def ask_stop(self) -> None:
        if not (path := self.path / "stop").exists():
            path.touch()

    def tidy(self) -> None:
        """Removes the folder, unless it holds scans or a console may yet look for its stop file."""
        with suppress(OSError, FormatError):
            if not self.scans() and (not (self.claimed or self.approved) or self.ended_after() is not None):
                shutil.rmtree(self.path)

    def _list(self, name: str) -> Parameters:
        path = self.path / name
        return prospa.read_parameters(path, _PROSPA) if path.exists() else {}


class Spool:
    """Belongs to one bridge at a time. Opening it stops whatever an earlier bridge left running."""

    def __init__(self, path: Path) -> None:
        path.mkdir(parents=True, exist_ok=True)
        self.path = path.absolute()
        self._lock = _lock(self.path)
        try:
            folders = list(self._folders())
            # A remote start that is in its first scan must still find its offer, and so its stop file.
            if not any(folder.approved and not folder.claimed for folder in folders):
                self.withdraw()
            for folder in folders:
                folder.ask_stop()
                folder.tidy()
        except OSError:
            self.close()
            raise

    def close(self) -> None:
        self._lock.close()

    def new_folder(self, run: str, first: int) -> RunFolder:
        for old in self._folders():
            old.tidy()
        folder = RunFolder(self.path / f"run-{_key(run)}-{first}-{secrets.token_hex(4)}", first)
        folder.path.mkdir()
        return folder

    def folders_of(self, run: str) -> list[RunFolder]:
        return sorted(self._folders(_key(run)), key=lambda folder: folder.first)

    def offer(self, folder: RunFolder) -> None:
        """The next experiment to begin will claim the folder."""
        _write_list(self.path / _OFFER, [folder.path.name])

    def withdraw(self) -> None:
        """Takes back an offer that no experiment has claimed."""
        (self.path / _OFFER).unlink(missing_ok=True)

    def _folders(self, key: str | None = None) -> Iterator[RunFolder]:
        for path in list(self.path.iterdir()):
            if (name := _FOLDER.fullmatch(path.name)) and key in (None, name[1]) and path.is_dir():
                yield RunFolder(path, int(name[2]))


def _key(run: str) -> str:
    """The macro reads a folder's name, so that holds hexadecimal digits whatever the run is called."""
    return run if re.fullmatch("[0-9a-f]{1,32}", run) else hashlib.sha256(run.encode()).hexdigest()[:12]


def _write_list(path: Path, lines: Iterable[str]) -> None:
    part = path.with_suffix(".part")
    part.write_bytes("".join(f"{line}\r\n" for line in lines).encode("ascii"))
    part.replace(path)


def _lock(folder: Path) -> sqlite3.Connection:
    """SQLite's lock holds on Windows too, and ends with the process."""
    connection = None
    try:
        connection = sqlite3.connect(folder / "bridge.lock", timeout=0, check_same_thread=False)
        connection.executescript("PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        if connection:
            connection.close()
        why = "another bridge has it" if error.sqlite_errorcode == sqlite3.SQLITE_BUSY else error
        raise OSError(f"the spool folder {folder} cannot be used: {why}") from None
    return connection
