"""The daemon's driver for a Kea2: the wire protocol, with `spinstop kea-bridge` at the other end."""

from pydantic import Field

from spinstop.drivers.driver import Experiment, Order
from spinstop.drivers.wire.config import LinkConfig
from spinstop.drivers.wire.driver import WireDriver
from spinstop.processing import Acquisition


class Kea2Config(LinkConfig):
    carrier_ppm: float | None = Field(default=None, ge=-1e7, le=1e7)
    """The chemical shift at b1Freq, which a Kea's parameters do not give."""


class Kea2Driver(WireDriver):
    Config = Kea2Config
    what = "The Kea2 bridge"

    def __init__(self, config: Kea2Config) -> None:
        super().__init__(config)
        self._reference = {} if config.carrier_ppm is None else {"carrier_ppm": config.carrier_ppm}

    async def plan(self, experiment: Experiment) -> Acquisition | None:
        planned = await super().plan(experiment)
        return planned and planned.model_copy(update=self._reference)

    async def start(self, order: Order) -> Acquisition:
        return (await super().start(order)).model_copy(update=self._reference)
