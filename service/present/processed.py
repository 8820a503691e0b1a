"""The phased spectrum of a result, the words for how it was processed, and the table of its integrals."""

import numpy as np

from spinstop.processing import Acquisition, Options, Verdict
from spinstop.processing.kinds import KINDS
from spinstop.processing.spectrum.integrals import ALLOWANCE
from spinstop.processing.spectrum.settings import SpectrumSettings
from spinstop.processing.spectrum.transform import Spectrum, process
from spinstop.processing.types import RealArray, View
from spinstop.service.present.tables import Table
from spinstop.service.present.units import Unit, Units
from spinstop.service.present.words import counted, figures, time_unit, with_error


def processed_spectrum(
    result: Verdict, acquisition: Acquisition, view: View, settings: SpectrumSettings
) -> Spectrum | None:
    """The spectrum of the view's FID. It is None before the first view, and for a kind with no such plot."""
    if "fid" not in view or "spectrum" not in KINDS[acquisition.kind].presentation.plots_for(result):
        return None
    return process(view["fid"], acquisition, settings, result.lines, view["noise"], view.get("denoised_fid"))


def units_for(
    result: Verdict,
    acquisition: Acquisition,
    options: Options,
    settings: SpectrumSettings,
    unit: Unit | None = None,
) -> Units:
    """The referenced scales. Unless a `unit` is chosen, bands that were given in ppm are answered in ppm."""
    in_ppm = options.windows_ppm or options.exclude_ppm or settings.integrals_ppm or settings.reference_ppm
    return Units(
        acquisition, unit or ("ppm" if in_ppm else None), settings.referencing_ppm(result.lines, acquisition)
    )


def processing_text(spectrum: Spectrum, settings: SpectrumSettings, units: Units) -> str:
    """Whole sentences that say what was done to the spectrum."""
    sentences = []
    if settings.mode == "real":
        how = "automatically" if settings.phase0_deg is None and settings.phase1_deg is None else "by hand"
        unit, size = time_unit(2 * abs(spectrum.delay_s))
        delay = f" (a delay of {figures(spectrum.delay_s / size, 3)} {unit})" * (
            abs(spectrum.phase1_deg) >= 0.5
        )
        phases = f"{spectrum.phase0_deg:z.0f}° in zero order and {spectrum.phase1_deg:z.0f}° in first"
        sentences.append(f"The spectrum is phased {how}, by {phases}{delay}.")
    if settings.mode == "absorption":
        sentences.append(
            "Each line of a linear prediction is drawn upright and without noise. Weak lines may be "
            "missing, and overlapping ones too tall."
        )
    if settings.line_broadening_hz:
        sentences.append(f"Lines are broadened by {figures(settings.line_broadening_hz, 6)} Hz.")
    if settings.fill_dead_time:
        filled = f"Linear prediction has filled {counted(spectrum.filled_points, 'point')} of dead time."
        sentences.append(filled if spectrum.filled_points else "The dead time is too short to fill.")
    if settings.extend:
        sentences.append("Linear prediction has doubled the length of the FID, and fades out if unsure.")
    if settings.reference_ppm:
        sentences.append(
            f"Referencing adds {units.referencing_ppm:+z.4f} ppm to the shifts in plots and tables, but "
            "not to those of the windows and the verdict."
        )
    return " ".join(sentences)


def relative_integrals(spectrum: Spectrum, settings: SpectrumSettings) -> RealArray:
    """Each integral on the user's scale, with its error, as [regions, 2]."""
    number, known = settings.integral_scale or (1, 1.0)
    if number > len(spectrum.integrals):
        number, known = 1, 1.0
    values = np.array([(each.value, each.whole_error) for each in spectrum.integrals]).reshape(-1, 2)
    return values * known / (abs(values[number - 1, 0]) or 1) if len(values) else values


def integral_table(spectrum: Spectrum, settings: SpectrumSettings, units: Units) -> Table | None:
    """None where no region was asked for and there are not two to compare."""
    asked = len(settings.integrals_hz) + len(settings.integrals_ppm)
    if not asked and len(spectrum.integrals) < 2:
        return None
    relative, unit = relative_integrals(spectrum, settings), units.scale.unit
    rows = [
        [
            str(number),
            *(units.position(edge) for edge in each.band_hz[::-1]),
            with_error(*relative[number - 1]),
            with_error(each.value, each.whole_error),
        ]
        for number, each in enumerate(spectrum.integrals, 1)
    ]
    note = (
        "Each is a sum over the phased real part, less the baseline beside the region. ± is its noise, with "
        f"{100 * ALLOWANCE:g} % for tails, phase and baseline. Overlap and incomplete relaxation add to that."
    )
    columns = ["Region", f"From ({unit})", f"To ({unit})", "Relative integral", "Amplitude"]
    if any(each.has_raised_ends for each in spectrum.integrals):
        columns.append("Remark")
        for row, each in zip(rows, spectrum.integrals, strict=True):
            row.append("raised ends" * each.has_raised_ends)
        note += (
            " A region with raised ends cuts a line, or stands on a neighbour or on a high baseline. Its "
            "error is widened, and on the plot its value has a question mark."
        )
    if asked > len(rows):
        left_out = counted(asked - len(rows), "region")
        note += f" The table leaves out {left_out} in which the spectrum has no point."
    if settings.integral_scale and settings.integral_scale[0] > len(rows):
        note += f" There is no region {settings.integral_scale[0]} to scale to."
    return Table("Integrals", columns, rows, note, [each.band_hz for each in spectrum.integrals], (0, 5))
