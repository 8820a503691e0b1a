"""The parameters of Magritek's Terranova, an Earth's-field instrument that Prospa also runs.

Its `acqu.par` has names and units of its own, and its receiver samples one channel directly, without mixing.
The units were checked on measured files: with them, the harmonics of the mains lie at multiples of 50 Hz.
"""

from spinstop.drivers.formats.prospa_parameters import Parameters, count, number
from spinstop.drivers.formats.recording import FormatError

FREQUENCY = "b1freq"
"""Only the Terranova writes this name in lower case, and its value in Hz."""


def in_kea_terms(parameters: Parameters) -> Parameters:
    """The Terranova's `parameters` under the Kea's names and in the Kea's units. Raises FormatError."""
    if "Nread" in parameters:
        raise FormatError("it is an image from a Terranova, and an FID or a CPMG decay is needed")
    hz, points = number(parameters, FREQUENCY), count(parameters, "nrPnts")
    acquisition_s, delay_ms = number(parameters, "acqTime"), number(parameters, "acqDelay")
    half_echo_ms, repetition_s = number(parameters, "echoTime"), number(parameters, "TR")
    translated = {
        "b1Freq": hz and hz / 1e6,
        "dwellTime": number(parameters, "dwellTime")
        or (acquisition_s and points and 1e6 * acquisition_s / points),
        "acqDelay": delay_ms and 1e3 * delay_ms,
        "echoTime": half_echo_ms and 2e3 * half_echo_ms,
        "repTime": repetition_s and 1e3 * repetition_s,
    }
    return {**parameters, **{name: value for name, value in translated.items() if value}}
