"""The ppm scale of a 2D experiment's F1. An acquisition has one scale, which is that of F2."""

from math import isclose

from spinstop.drivers.formats.recording import Recording

# The frequencies of two nuclei differ by more than this share, and those of one nucleus by far less.
_SAME_NUCLEUS = 0.002
# A user who calibrates only F2 moves its scale by less than this share of the width of F1.
_SAME_REFERENCE = 0.01


def with_f1_scale(recording: Recording, mhz: float | None, carrier_ppm: float | None) -> Recording:
    """Adds a note where the file gives F1 another scale than F2, as a heteronuclear experiment does.

    `mhz` and `carrier_ppm` are those of F1, or None where the file lacks them. A peak f Hz from the carrier
    is shown at δ = δ₂ + f/ν₂, and lies at δ₁ + f/ν₁ = δ·ν₂/ν₁ + δ₁ − δ₂·ν₂/ν₁.
    """
    direct = recording.acquisition
    if direct.kind != "hypercomplex" or not direct.t1_dwell_s or not mhz or mhz < 0:
        return recording
    ratio = direct.spectrometer_mhz / mhz
    moved_hz = 0.0 if carrier_ppm is None else abs(carrier_ppm - direct.carrier_ppm) * mhz
    if isclose(ratio, 1, rel_tol=_SAME_NUCLEUS) and moved_hz * direct.t1_dwell_s < _SAME_REFERENCE:
        return recording
    fault = f"The ppm along F1 are wrong: they are on the scale of F2, and F1 has its own, at {mhz:.5g} MHz."
    if carrier_ppm is None:
        return recording.with_notes(f"{fault} The file has no reference for it, so use F1 in Hz.")
    shift_ppm = carrier_ppm - direct.carrier_ppm * ratio
    return recording.with_notes(
        f"{fault} For the file's own scale, multiply them by {ratio:.6g} and "
        f"{'add' if shift_ppm >= 0 else 'subtract'} {abs(shift_ppm):.3f}."
    )
