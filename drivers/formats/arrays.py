"""From a file's numbers to transients: bare arrays, and the rows in which vendors store a series."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinstop.drivers.formats.limits import MAX_LOADED_BYTES, check_size
from spinstop.drivers.formats.recording import FormatError, Hints, Recording, Variation, describe
from spinstop.processing.kinds import KINDS
from spinstop.processing.types import ComplexArray

ONE_CHANNEL = (
    "The samples are real numbers, and are taken for one receiver channel: each line is listed once, "
    "and the sign of its frequency is not known."
)
NON_UNIFORM = "it is sampled non-uniformly, and evenly spaced increments are needed"
_DIES_AWAY = (
    "The rows are taken for a T1 recovery, but the signal dies away as the delay grows. If they are a T2 or "
    "T1rho series, the time that is called T1 is that one."
)
# A signal has died away when less than this share of its start is left.
_LEFT_OF_DECAY = 0.5
# One that ends with this share of its start in the other sign has passed the null of an inversion.
_PAST_NULL = 0.1


def from_array(values: NDArray[Any], facts: dict[str, Any], hints: Hints, bare: bool = False) -> Recording:
    """Makes a recording from transients [n, ...], or from a single one. Raises FormatError.

    `facts` are the fields of the acquisition that the file gives. A kind that neither they nor the `hints`
    state follows from the facts and the shape. A `bare` format has no place for the spectrometer frequency,
    and may do without it.
    """
    known = {name: value for name, value in facts.items() if value is not None}
    known |= hints.model_dump(exclude_none=True)
    kind = known.get("kind") or _infer_kind(values.ndim, known)
    if kind not in KINDS:
        raise FormatError(f"kind must be one of {', '.join(KINDS)}")
    if not values.size:
        raise FormatError("it holds no transients")
    axes = len(KINDS[kind].axes)
    if axes == 2 and values.ndim == 1 and KINDS[kind].fewest_points == 1:
        values = values[:, None]
    if kind == "hypercomplex" and values.ndim == 2:
        values = states_pairs(values)
    if values.ndim == axes:
        values = values[None]
    if values.ndim != axes + 1:
        raise FormatError(f"an array of shape {list(values.shape)} does not hold {kind} transients")
    if values.dtype.kind in "iuf" and kind != "cpmg" and values.shape[-1] > 1:
        if kind in ("hypercomplex", "vacsy"):
            raise FormatError(f"the transients are real numbers, and those of {kind} must be complex")
        facts = {**facts, "real_samples": True}
    has_field = not bare or "spectrometer_mhz" in known
    stand_in = {} if has_field else {"spectrometer_mhz": 1.0}
    acquisition = describe(hints, **{**facts, **stand_in, "kind": kind, "shape": values.shape[1:]})
    assumed = bare and acquisition.real_samples and not known.get("real_samples")
    return Recording(acquisition, as_complex(values), notes=(ONE_CHANNEL,) * assumed, has_field=has_field)


def _infer_kind(dimensions: int, facts: dict[str, Any]) -> str:
    """The kind that needs one of the given facts. Failing that, the array's dimensions decide."""
    for kind in KINDS.values():
        fits = dimensions >= len(kind.axes) - 1
        if fits and any(facts.get(name) for name in kind.required):
            return kind.name
    return "cpmg" if facts.get("echo_times_s") else {3: "cpmg", 4: "hypercomplex"}.get(dimensions, "fid")


def from_rows(
    rows: NDArray[Any], facts: dict[str, Any], hints: Hints, variation: Variation | None = None
) -> Recording:
    """Makes a recording from a vendor's `rows` [n, points], as `from_array` does. Raises FormatError.

    The rows are repeats unless there is a `variation`. They are then a T1 series if the format or the user
    says so, and are otherwise refused, until the user names their kind.
    """
    delays_s = hints.delays_s or (variation and variation.delays_s)
    says_recovery = hints.delays_s or (variation and variation.is_recovery and len(rows) > 1)
    if hints.kind == "recovery" or (says_recovery and not hints.kind):
        return _recovery(rows, facts, hints, delays_s or None)
    notes = check_repeats(len(rows), variation, hints, facts.get("kind", "fid"))
    return from_array(rows, facts, hints).with_notes(*notes)


def _recovery(rows: NDArray[Any], facts: dict[str, Any], hints: Hints, delays_s: Any) -> Recording:
    """Consoles start a list of delays again when it runs out, so the rows may hold several passes."""
    notes = []
    if delays_s and len(rows) < len(delays_s) and not hints.delays_s:
        notes.append(f"Only the first {len(rows)} of its {len(delays_s)} delays were measured.")
        delays_s = delays_s[: len(rows)]
    if delays_s:
        passes, extra = divmod(len(rows), len(delays_s))
        if extra and hints.delays_s:
            raise FormatError(f"it has {len(rows):,} rows, and --delays gives {len(delays_s):,} delays")
        if extra:
            notes.append(f"The last {extra} rows are left out, as they are not a whole pass over the delays.")
        rows = rows[: len(rows) - extra].reshape(passes, len(delays_s), -1)
    facts = {**facts, "kind": "recovery", "delays_s": delays_s and tuple(delays_s)}
    recording = from_array(rows, facts, hints)
    return recording.with_notes(*notes, *[_DIES_AWAY] * (not hints.kind and _dies_away(recording)))


def _dies_away(recording: Recording) -> bool:
    """Whether the signal at the longest delay is a small remainder of that at the shortest."""
    delays_s = np.array(recording.acquisition.delays_s)
    first, last = (
        recording.transients[:, row].mean(axis=0) for row in (delays_s.argmin(), delays_s.argmax())
    )
    power = np.vdot(first, first).real
    left = np.vdot(first, last) / power
    return bool(np.vdot(last, last).real < power and abs(left) < _LEFT_OF_DECAY and left.real > -_PAST_NULL)


def as_complex(values: NDArray[Any]) -> ComplexArray:
    """The `values` as complex numbers in the machine's byte order. They are copied only if need be."""
    if values.dtype.kind not in "iufc":
        raise FormatError(f"the transients must be numbers, and here are of type {values.dtype.name}")
    single = values.dtype.newbyteorder("=") in (np.complex64, np.float32)
    dtype = np.dtype(np.complex64 if single else np.complex128)
    if values.dtype != dtype:
        check_size("as complex numbers, the array", dtype.itemsize * values.size, MAX_LOADED_BYTES)
    return np.asarray(values, dtype)


def other_sign(transients: NDArray[Any], kind: str) -> ComplexArray:
    """A copy of the `transients` of this `kind` with every frequency reversed, along t1 too."""
    mirrored = np.conjugate(transients)
    if kind == "hypercomplex":
        mirrored[..., 1, :] = -mirrored[..., 1, :]
    return mirrored


def states_pairs(rows: NDArray[Any]) -> NDArray[Any]:
    """Reshapes `rows` in which cosine and sine alternate to [1, increments, 2, points]."""
    if len(rows) % 2:
        raise FormatError(
            f"a quadrature half is missing: {len(rows):,} rows are not pairs of cosine and sine"
        )
    return rows.reshape(1, -1, 2, rows.shape[-1])


def without_unfilled(rows: NDArray[Any], group: int = 1) -> NDArray[Any]:
    """The `rows` without the empty ones at their end.

    Instruments set aside a row for every planned scan, and an early finish leaves the last ones zero.
    What is left of such a run is cut to a multiple of `group` rows.
    """
    filled = next((count for count in range(len(rows), 0, -1) if rows[count - 1].any()), 0)
    return rows[: filled - filled % group] if group <= filled < len(rows) else rows


def check_repeats(rows: int, variation: Variation | None, hints: Hints, kind: str = "fid") -> tuple[str, ...]:
    """Refuses to average `rows` between which there is a `variation`, unless the `hints` name their kind.

    `kind` is that of a row. The refusal offers to average only FIDs on one frequency axis, as no other
    average gives a true number. The result is the note for rows that are averaged on request.
    """
    if rows < 2 or not variation or hints.kind == "hypercomplex":
        return ()
    if hints.kind:
        also = " and decay times" if hints.kind == "cpmg" else " and frequencies" * variation.moves_lines
        return (
            f"The rows are averaged although they differ ({variation.cause}): amplitudes{also} mean little.",
        )
    recovery = "add --kind recovery if that is the delay of a T1 experiment, or " * bool(variation.delays_s)
    if kind == "cpmg" or variation.moves_lines:
        otherwise = "save the row that you want as a file of its own"
    else:
        otherwise = "add --kind fid for the frequencies alone, as their average has no meaningful amplitude"
    raise FormatError(
        f"its {rows:,} rows are not repeats of one scan ({variation.cause}): {recovery}{otherwise}"
    )
