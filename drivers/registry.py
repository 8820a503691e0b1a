"""The drivers that the operator's configuration can name."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from spinstop.drivers.driver import Driver

# Each driver's class, imported when first used. Its attribute `Config` is the model of its table.
_DRIVERS = {
    "simulator": "simulated:SimulatedDriver",
    "replay": "replay:ReplayDriver",
    "folder": "folder.driver:FolderDriver",
    "stream": "stream:StreamDriver",
    "kea2": "kea2.driver:Kea2Driver",
}


def create_driver(table: Mapping[str, Any]) -> Driver:
    """Builds a driver from `table`, one `[instruments.NAME]` of the configuration. Raises ValueError."""
    settings = dict(table)
    driver = driver_class(settings.pop("driver", None))
    return driver(driver.Config.model_validate(settings))


def driver_class(kind: object) -> Any:
    """The class of the driver whose name is `kind`. Raises ValueError if there is none."""
    if not isinstance(kind, str) or kind not in _DRIVERS:
        raise ValueError(f"driver must be one of {', '.join(_DRIVERS)}, not {kind!r}")
    module, name = _DRIVERS[kind].split(":")
    return getattr(import_module(f"spinstop.drivers.{module}"), name)
