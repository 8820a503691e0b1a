"""The generic stream: any console that speaks the wire protocol, or that only sends bare samples."""

from typing import Self

from pydantic import model_validator

from spinstop.drivers.driver import Driver
from spinstop.drivers.stream_bare import BareDriver, BareSamples
from spinstop.drivers.wire.config import LinkConfig
from spinstop.drivers.wire.driver import WireDriver
from spinstop.processing import Acquisition


class StreamConfig(LinkConfig):
    samples: BareSamples | None = None
    """For a source of bare samples, which takes no orders: how it lays out its numbers."""
    acquisition: Acquisition | None = None
    """What such a source records."""

    @model_validator(mode="after")
    def _check_bare(self) -> Self:
        if (self.samples is None) != (self.acquisition is None):
            raise ValueError(
                "bare samples need both tables, samples and acquisition; the protocol needs none"
            )
        return self

    def check_access(self) -> None:
        if self.samples is None:
            super().check_access()
        elif self.secret or self.secret_file:
            raise ValueError("a source of bare samples cannot use a secret")


class StreamDriver:
    """Builds the driver that the table calls for."""

    Config = StreamConfig

    def __new__(cls, config: StreamConfig) -> Driver:  # type: ignore[misc]
        if config.samples and config.acquisition:
            return BareDriver(config, config.samples, config.acquisition)
        return WireDriver(config)
