"""The ppm scale of a 2D experiment's F1, where it is not that of F2."""

from dataclasses import replace
from math import isclose

from spinstop.drivers.formats.recording import NO_HINTS, Recording, describe

# The frequencies of two nuclei differ by more than this share, and those of one nucleus by far less.
_SAME_NUCLEUS = 0.002
# A user who calibrates only F2 moves its scale by less than this share of the width of F1.
_SAME_REFERENCE = 0.01

_NO_REFERENCE = "The file has no reference for F1, so its ppm count from its carrier."


def with_f1_scale(recording: Recording, mhz: float | None, carrier_ppm: float | None) -> Recording:
    """Gives F1 a scale of its own where the file does, as that of a heteronuclear experiment does.

    `mhz` and `carrier_ppm` are those of F1, or None where the file lacks them. Raises FormatError.
    """
    direct = recording.acquisition
    if direct.kind != "hypercomplex" or not direct.t1_dwell_s or not mhz or mhz < 0:
        return recording
    moved_hz = 0.0 if carrier_ppm is None else abs(carrier_ppm - direct.carrier_ppm) * mhz
    is_same_nucleus = isclose(direct.spectrometer_mhz, mhz, rel_tol=_SAME_NUCLEUS)
    if is_same_nucleus and moved_hz * direct.t1_dwell_s < _SAME_REFERENCE:
        return recording
    facts = direct.model_dump() | {"f1_mhz": mhz, "f1_carrier_ppm": carrier_ppm}
    scaled = replace(recording, acquisition=describe(NO_HINTS, **facts))
    return scaled.with_notes(*[_NO_REFERENCE] * (carrier_ppm is None))
