"""What a run has taken from the folder. It is kept in a hidden file there, so that the run can be resumed."""

import json
import os
import zipfile
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from spinstop.drivers.folder.ledger import Ledger, Piece, Taken
from spinstop.drivers.folder.listing import Stamp
from spinstop.drivers.formats import Recording
from spinstop.drivers.formats.recording import Accumulation
from spinstop.processing import Acquisition
from spinstop.processing.types import ComplexArray

_NAME = ".spinstop-journal"
_VERSION = 1


@dataclass
class Journal:
    run_id: str
    ledger: Ledger
    confirmed: int = 0
    """The run's transients that are known to be stored."""
    unconfirmed: list[ComplexArray] = field(default_factory=list)
    """Those after them. They are written here before the daemon gets them."""
    stamps: dict[str, Stamp] = field(default_factory=dict)
    """For each file that was dealt with, its stamp at that time."""
    earlier: dict[str, Stamp] = field(default_factory=dict)
    """The same for the data files that were there before the run."""
    earlier_prints: set[str] = field(default_factory=set)
    """Their fingerprints, by which copies of them are known."""

    def save(self, folder: Path) -> None:
        """Replaces the journal in `folder` in one step. Raises OSError."""
        ledger = self.ledger
        pieces = {name: piece for name in ("pool", "held") if (piece := getattr(ledger, name))}
        facts = {
            "version": _VERSION,
            "run_id": self.run_id,
            "confirmed": self.confirmed,
            "stamps": self.stamps,
            "earlier": self.earlier,
            "earlier_prints": list(self.earlier_prints),
            "acquisition": ledger.acquisition and ledger.acquisition.model_dump(),
            "settings": ledger.model and ledger.model.accumulation.settings,
            "digests": list(ledger.digests),
            "taken": {key: asdict(taken) for key, taken in ledger.taken.items()},
            "sums": list(ledger.sums),
            "pieces": {name: piece.scans for name, piece in pieces.items()},
            "latest_scans": ledger.latest_scans,
            "are_independent": ledger.are_independent,
        }
        arrays: dict[str, Any] = {name: piece.mean for name, piece in pieces.items()}
        arrays |= {"sums": np.array(list(ledger.sums.values())), "unconfirmed": np.array(self.unconfirmed)}
        draft = folder / f"{_NAME}.tmp"
        with draft.open("wb") as stream:
            np.savez(stream, facts=np.frombuffer(json.dumps(facts).encode(), np.uint8), **arrays)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(folder / _NAME)


def has_journal(folder: Path) -> bool:
    """Whether any run has watched this folder."""
    return (folder / _NAME).exists()


def load_journal(folder: Path, run_id: str, delivered: int, cumulative: bool) -> Journal | None:
    """The journal of a run that has `delivered` transients, or None if the `folder` has none that fits it."""
    try:
        with np.load(folder / _NAME) as file:
            facts = json.loads(file["facts"].tobytes())
            if (facts["version"], facts["run_id"]) != (_VERSION, run_id):
                return None
            ledger, unconfirmed = _ledger(facts, file, cumulative), list(file["unconfirmed"])
        if not 0 <= (stored := delivered - facts["confirmed"]) <= len(unconfirmed):
            return None
        stamps, earlier = (
            {name: tuple(map(tuple, stamp)) for name, stamp in facts[table].items()}
            for table in ("stamps", "earlier")
        )
        return Journal(
            run_id, ledger, delivered, unconfirmed[stored:], stamps, earlier, set(facts["earlier_prints"])
        )
    except (OSError, EOFError, ValueError, LookupError, TypeError, zipfile.BadZipFile):
        return None


def _ledger(facts: dict[str, Any], arrays: Any, cumulative: bool) -> Ledger:
    acquisition = facts["acquisition"] and Acquisition(**facts["acquisition"])
    accumulation = Accumulation(settings=tuple(facts["settings"] or ()))
    pieces = {name: Piece(arrays[name], scans) for name, scans in facts["pieces"].items()}
    return Ledger(
        cumulative=cumulative,
        model=acquisition and Recording(acquisition, np.empty(0, complex), accumulation=accumulation),
        acquisition=acquisition,
        digests=set(facts["digests"]),
        taken={key: Taken(**taken) for key, taken in facts["taken"].items()},
        sums=dict(zip(facts["sums"], arrays["sums"], strict=True)),
        pool=pieces.get("pool"),
        held=pieces.get("held"),
        latest_scans=facts["latest_scans"],
        are_independent=facts["are_independent"],
    )
