"""The operator's settings: a TOML file, overridden by `SPINSTOP_*` variables and then by flags."""

import re
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from platformdirs import user_data_path
from pydantic import AfterValidator, Field, SecretStr, ValidationError, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from spinstop.drivers.driver import Driver
from spinstop.drivers.registry import create_driver, driver_class
from spinstop.processing.types import Model
from spinstop.service.daemon.config_file import ConfigError, anchor_paths, explain, read_toml
from spinstop.service.daemon.logs import LogFormat

_TCP = re.compile(r"tcp://(?P<host>[^/\s]+):(\d{1,5}|\*)")


def is_loopback(host: str) -> bool:
    try:
        return host.lower() == "localhost" or ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def _tcp_address(address: str) -> str:
    if not _TCP.fullmatch(address):
        raise ValueError("write it as tcp://HOST:PORT")
    return address


def _plain_token(token: SecretStr) -> SecretStr:
    if not re.fullmatch(r"[!-~]{1,255}", token.get_secret_value()):
        raise ValueError("use 1 to 255 ASCII letters, digits and signs, with no spaces")
    return token


def _web_address(address: SecretStr) -> SecretStr:
    text = address.get_secret_value()
    try:
        parts = urlsplit(text)
        is_sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_sound = False
    if not (is_sound and re.fullmatch(r"[!-~]+", text)):
        raise ValueError("write it as http://HOST/PATH or https://HOST/PATH, in ASCII with no spaces")
    return address


_Address = Annotated[str, AfterValidator(_tcp_address)]


class WorkerConfig(Model):
    listen: _Address | None = None
    """Wait here for a worker on another host, and start none."""
    keys: Path | None = None
    """The folder that `spinstop keygen` made."""
    silence_timeout_s: float = Field(default=10, ge=1)
    """A worker that says nothing for this long is replaced."""
    block_timeout_s: float = Field(default=300, ge=1)
    """So is one that takes this long over a block."""

    @model_validator(mode="after")
    def _keys_with_listen(self) -> Self:
        if (self.listen is None) != (self.keys is None):
            raise ValueError("listen and keys go together; `spinstop keygen FOLDER` makes the keys")
        return self


class DiskConfig(Model):
    warn_hours: float = Field(default=24, ge=0, le=1e6)
    """Warn if the runs under way could fill the disk within this time."""
    warn_free_mb: float = Field(default=500, ge=0)
    """Also warn whenever less than this is free."""


class _Environment(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="SPINSTOP_", env_ignore_empty=True)

    token: str | None = None
    log_format: str | None = None


class Config(Model):
    host: str = Field(default="127.0.0.1", min_length=1)
    """The address to listen on. Any but loopback needs a token."""
    port: int = Field(default=8765, ge=0, le=65535)
    """The port of the dashboard and the API. 0 takes a free one."""
    data: Path = Field(default_factory=lambda: user_data_path("spinstop", appauthor=False))
    """The store's folder, on a local disk. By default ~/.local/share/spinstop, or in %LOCALAPPDATA%."""
    token: Annotated[SecretStr, AfterValidator(_plain_token)] | None = None
    """The password of the dashboard and the API: up to 255 ASCII characters, with no spaces."""
    allowed_hosts: tuple[str, ...] = ()
    """Further names by which browsers reach the daemon, such as that of a proxy."""
    feed: _Address = "tcp://127.0.0.1:*"
    """The address of the ZeroMQ feed of scans and verdicts. `*` takes a free port."""
    log_format: LogFormat = "text"
    """How the log on standard error is written."""
    webhook: Annotated[SecretStr, AfterValidator(_web_address)] | None = None
    """Gets a POST when a run ends or needs attention. It may hold a key, so it is never shown."""
    after_crash: Literal["go_on", "stop"] = "go_on"
    """What a new daemon does with an instrument that is still acquiring for the last one."""
    max_upload_mb: float = Field(default=256, ge=0, le=65_536)
    """The largest file that can be uploaded. 0 allows none."""
    disk: DiskConfig = DiskConfig()
    worker: WorkerConfig = WorkerConfig()
    instruments: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """A table `[instruments.NAME]` for each instrument, with its `driver` and the keys of that driver."""

    @property
    def max_upload_bytes(self) -> int:
        return round(1e6 * self.max_upload_mb)

    @model_validator(mode="after")
    def _token_off_loopback(self) -> Self:
        for host in (self.host, self.feed.removeprefix("tcp://").rpartition(":")[0]):
            if self.token is None and not is_loopback(host):
                raise ValueError(
                    f"listening on {host} needs a token: set SPINSTOP_TOKEN, or `token` in the configuration"
                )
        return self


def load_config(path: Path | None = None, **flags: Any) -> Config:
    """Flags that are None were not given. Raises `OSError`, or `FormatError` if the file is no text."""
    settings = _read(path) if path else {}
    settings |= _Environment().model_dump(exclude_none=True)
    settings |= {name: value for name, value in flags.items() if value is not None}
    try:
        return Config.model_validate(settings)
    except ValidationError as error:
        raise ConfigError(f"{path}: {explain(error)}" if path else explain(error)) from None


def create_drivers(config: Config) -> dict[str, Driver]:
    """The configured instruments, after the built-in `simulator`."""
    drivers = {}
    for name, table in ({"simulator": {"driver": "simulator"}} | config.instruments).items():
        if not (0 < len(name) <= 100 and name.isprintable()):
            raise ConfigError(f"an instrument's name must be 1 to 100 printable characters, not {name!r}")
        try:
            drivers[name] = create_driver(table)
        except ValueError as error:
            cause = explain(error) if isinstance(error, ValidationError) else error
            raise ConfigError(f"[instruments.{name}] {cause}") from None
    return drivers


def _read(path: Path) -> dict[str, Any]:
    settings = read_toml(path, Config)
    anchor_paths(settings.get("worker"), WorkerConfig, path)
    instruments = settings.get("instruments")
    for name, table in instruments.items() if isinstance(instruments, dict) else ():
        if isinstance(table, dict):
            try:
                model = driver_class(table.get("driver")).Config
            except ValueError as error:
                raise ConfigError(f"{path}: [instruments.{name}] {error}") from None
            anchor_paths(table, model, path)
    return settings
