"""The daemon's driver for a Kea2: the wire protocol, with `spinstop kea-bridge` at the other end."""

from pydantic import Field

from spinstop.drivers.driver import Experiment, Order
from spinstop.drivers.kea2.parameters import EXPERT_NAMES
from spinstop.drivers.wire.config import LinkConfig
from spinstop.drivers.wire.driver import WireDriver
from spinstop.processing import Acquisition


class Kea2Config(LinkConfig):
    carrier_ppm: float | None = Field(default=None, ge=-1e7, le=1e7)
    """The chemical shift at b1Freq, which a Kea's parameters do not give."""
    recentre_at_hz: float = Field(default=0.0, ge=-1e6, le=1e6)
    """With `retune_range_hz`, each remote start puts the strongest line this far above b1Freq."""


class Kea2Driver(WireDriver):
    """A Kea2 cannot move its carrier during an experiment, so it is recentred from one run to the next."""

    Config = Kea2Config
    what = "The Kea2 bridge"
    _config: Kea2Config
    _line_mhz: float | None = None

    def line_seen(self, line_mhz: float) -> None:
        self._line_mhz = line_mhz

    async def plan(self, experiment: Experiment) -> Acquisition | None:
        planned = await super().plan(experiment)
        if planned is None or self._line_mhz is None or not self._may_recentre(experiment):
            return planned
        range_mhz = self._config.retune_range_hz / 1e6
        wanted_mhz = self._line_mhz - self._config.recentre_at_hz / 1e6
        step_mhz = min(max(wanted_mhz - planned.spectrometer_mhz, -range_mhz), range_mhz)
        return await super().plan(_tuned_to(round(planned.spectrometer_mhz + step_mhz, 6), experiment))

    async def start(self, order: Order) -> Acquisition:
        experiment = order.experiment.model_copy(update={"sample": None})  # No user's text goes to Prospa.
        if self._may_recentre(experiment):
            # A resumed run must go on at the frequency of its earlier scans.
            wanted = order.acquisition if order.delivered else await self.plan(experiment)
            experiment = _tuned_to(wanted.spectrometer_mhz, experiment) if wanted else experiment
        return await super().start(order.model_copy(update={"experiment": experiment}))

    def _may_recentre(self, experiment: Experiment) -> bool:
        """Whether the operator allows it, the bridge can set b1Freq, and the request leaves that open."""
        settable = self.greeting is not None and "b1Freq" in self.greeting.parameters
        requested = {"b1Freq", EXPERT_NAMES["b1Freq"]} & experiment.parameters.keys()
        return self._config.retune_range_hz > 0 and settable and not requested

    def _completed(self, acquisition: Acquisition) -> Acquisition:
        reference = {} if self._config.carrier_ppm is None else {"carrier_ppm": self._config.carrier_ppm}
        return super()._completed(acquisition).model_copy(update=reference)


def _tuned_to(mhz: float, experiment: Experiment) -> Experiment:
    return experiment.model_copy(update={"parameters": {**experiment.parameters, "b1Freq": mhz}})
