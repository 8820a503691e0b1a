"""Which columns of a table are its time and its signal: by the user's word, their headings or their looks."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinstop.drivers.formats.recording import FormatError, Hints
from spinstop.drivers.formats.table import Table
from spinstop.drivers.formats.text import quote
from spinstop.drivers.formats.time_column import UNITS_S, TimeColumn, is_even
from spinstop.processing.types import RealArray

# The words by which a heading names its column and its unit. The first that fits counts.
_ROLE_WORDS = {
    "spectrum": "freq|frequency|ppm|hz|khz|shift",
    "imag": "imag|imaginary|im|imaginär|imaginärteil|imaginaire",
    "real": "real|re|realteil|réel",
    "time": "time|times|t|tau|delay|zeit|temps|tijd|tiempo|tempo",
    "skip": "abs|magnitude|mag|index|point|n|phase|fit|error|std|sigma|residual",
}
_UNIT_WORDS = {
    "s": "s|sec|secs|seconds?",
    "ms": "ms|msec|milliseconds?",
    "us": "[uµμ]s(ec)?|microseconds?",
    "ns": "ns",
}
# Beside other words than these, "s" or "us" may be part of a sentence, and is not taken for a unit.
_BESIDE_UNIT = re.compile(f"{_ROLE_WORDS['time']}|in|echo|recovery|relaxation|acquisition|axis")


def split_columns(table: Table, hints: Hints) -> tuple[TimeColumn | None, NDArray[Any]]:
    """The time column of the `table`, or None, and its signal as [scans, points]. Raises FormatError."""
    roles = np.array(
        _given(hints.columns, table) if hints.columns else _named(table) or _likely(table, hints)
    )
    time, real, imag = (np.flatnonzero(roles == role).tolist() for role in ("time", "real", "imag"))
    if time and (table.values[:, time] == table.values[:, time[:1]]).all():
        time = time[:1]  # Plotting programs repeat the time for each trace.
    if not real or len(time) > 1 or len(imag) not in (0, len(real)):
        raise _unclear(table)
    if empty := _without_numbers(table).intersection(time + real + imag):
        raise FormatError(f"column {min(empty) + 1} holds no plain numbers")
    values = table.values[:, real].T.astype(np.complex128 if imag else np.float64)
    if imag:
        values.imag = table.values[:, imag].T
    return _time_column(table, time[0], hints) if time else None, values


def _time_column(table: Table, column: int, hints: Hints) -> TimeColumn:
    times = table.values[:, column]
    if not (finite := np.isfinite(times)).all():
        raise FormatError(f"the time in row {finite.argmin() + 1} of its table is {times[finite.argmin()]}")
    headed = _unit(table.names[column]) if table.names else ""
    return TimeColumn(times, UNITS_S.get(hints.time_unit or headed))


def _unit(heading: str) -> str:
    """A unit stands in brackets or after a slash, or else among words that only name a time."""
    set_off = " ".join(re.findall(r"[(\[/]\s*(?:in )?([^\W\d_]+)\s*(?:[)\]]|$)", heading))
    others = [word for word in _words(heading) if not _BESIDE_UNIT.fullmatch(word)]
    return _meaning(set_off.lower(), _UNIT_WORDS) or (
        _meaning(others[0], _UNIT_WORDS) if len(others) == 1 else ""
    )


def _words(heading: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z]{2})(?=[A-Z])", " ", heading).lower())


def _meaning(heading: str, meanings: dict[str, str]) -> str:
    words = _words(heading)
    fitting = (name for name, forms in meanings.items() for word in words if re.fullmatch(forms, word))
    return next(fitting, "")


def _without_numbers(table: Table) -> set[int]:
    return set(np.flatnonzero(np.isnan(table.values).all(axis=0)).tolist())


def _given(columns: str, table: Table) -> list[str]:
    roles = [role.strip().lower() for role in columns.split(",")]
    width = table.values.shape[1]
    if not set(roles) <= {"time", "real", "imag", "skip"} or len(roles) > width:
        raise FormatError(
            f"--columns takes time, real, imag or skip for each of its {width} columns, not {quote(columns)}"
        )
    return roles


def _named(table: Table) -> list[str] | None:
    """The role that each heading names, or None where the headings leave a doubt."""
    words = _without_numbers(table)
    roles = [
        _meaning(name, _ROLE_WORDS) or ("skip" if index in words else "")
        for index, name in enumerate(table.names)
    ]
    if "spectrum" in roles[:2] and "time" not in roles:
        raise FormatError("it is a spectrum, and time-domain data are needed")
    if "real" not in roles and roles.count("") == 1 and "time" in roles:
        roles[roles.index("")] = "real"
    if "time" not in roles and roles[:1] == [""] and table.names[0] and _rises(table.values[:, 0]):
        roles[0] = "time"
    return roles if "real" in roles and ("imag" in roles or "" not in roles) else None


def _likely(table: Table, hints: Hints) -> list[str]:
    """The time comes first, or second after a count of the rows. A magnitude may come last."""
    margin = int(np.isnan(table.values).all(axis=0).argmin())
    columns = table.values.T[margin:]
    if len(columns) == 1 and is_even(columns[0]):
        raise FormatError("it has a column of times and none of signal")
    if len(columns) == 1 and (np.diff(columns[0]) > 0).all() and not hints.delays_s:
        raise FormatError(
            "its one column only rises, so it seems to hold times and no signal: if it is a T1 recovery "
            "curve, add --delays SECONDS,SECONDS,..."
        )
    rising = next((index for index, column in enumerate(columns[:2]) if not _rises(column)), 2)
    if rising == 2 and (np.diff(columns[0]) != 1).mean() > 0.1:
        rising = 1  # The first column does not count the rows, so it is the time, and the signal recovers.
    rising = min(rising, len(columns) - 1)
    signals = len(columns) - rising
    if signals == 3 and np.allclose(np.hypot(*columns[-3:-1]), columns[-1], rtol=1e-2, equal_nan=True):
        signals = 2
    if signals > 1 and signals % 2:
        raise _unclear(table)
    before = ["skip"] * margin + ["skip", "time"][2 - rising :]
    return before + (["real"] if signals == 1 else ["real", "imag"] * (signals // 2))


def _unclear(table: Table) -> FormatError:
    width = table.values.shape[1]
    return FormatError(
        f"it is not clear what its {width} columns hold: add --columns, such as time,real,imag"
    )


def _rises(column: RealArray) -> bool:
    """Whether it rises nearly everywhere. A time column with a faulty row is then still recognised."""
    steps = np.diff(column)
    return bool(len(steps) and np.mean(steps > 0) > 0.4 and np.mean(steps < 0) < 0.02)
