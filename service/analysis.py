"""Where the stop rule and the simulator's basis sets are put together."""

from spinstop.processing import Acquisition, Options, StopRule


def make_rule(acquisition: Acquisition, options: Options) -> StopRule:
    """Raises `SettingError` where the options do not suit the acquisition."""
    if acquisition.kind != "cpmg":
        return StopRule(acquisition, options)
    from spinstop.processing.cpmg.spins import basis

    return StopRule(acquisition, options, basis)
