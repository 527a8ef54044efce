"""Everything a site file can say: the model's `Site`, and how the daemon runs it."""

import hashlib
import os
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import quote, urlsplit

from pydantic import Discriminator, Field, FilePath, SecretStr, Tag, field_validator, model_validator

from ies_model.base import Label, Name, Number, Strict
from ies_model.site import Site

LONGEST_FOLDER = 200


class StoreSettings(Strict):
    url: str | None = None
    """InfluxDB's address. Without it, the store is SQLite under `state_dir`."""
    database: Label = "iesd"
    """The database, or on InfluxDB 2 the bucket. It is created if the user may do that."""
    token: SecretStr | None = None
    """An InfluxDB 2 token."""
    username: str | None = None
    """An InfluxDB 1 user."""
    password: SecretStr | None = None
    """That user's password."""
    ca_file: FilePath | None = None
    """Certificate of a private CA, in PEM. TLS is always verified."""
    timeout_s: float = Field(default=10, gt=0, le=600)
    """Longest wait for one request."""
    retries: int = Field(default=2, ge=0, le=10)
    """Further tries of a request that failed for a passing reason."""

    @field_validator("url")
    @classmethod
    def _plain_address(cls, url: str | None) -> str | None:
        if url is None:
            return None
        if "@" in url or "?" in url:
            raise ValueError("keep credentials out of the address; use store.username and store.password")
        try:
            parts = urlsplit(url)
            valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            valid = False
        if not valid:
            raise ValueError('write it like "http://127.0.0.1:8086"')
        return url.rstrip("/")

    @model_validator(mode="after")
    def _one_way_to_sign_in(self) -> Self:
        if (self.username is None) != (self.password is None):
            raise ValueError("give both username and password, or neither")
        if self.token and self.username:
            raise ValueError("give either token, or username and password")
        for secret in (self.token, self.password):
            if secret and not secret.get_secret_value().isprintable():
                raise ValueError("the token or password holds a control character, such as a line end")
        return self


class Source(Strict):
    measurement: Label
    """Where the values are."""
    field: Label = "value"
    """The field that holds them."""
    tags: dict[Label, Label] = Field(default_factory=dict)
    """Tags that pick one meter."""
    database: Label | None = None
    """Another database than the store's own."""
    retention_policy: Label | None = None
    """Another retention policy than the default."""
    scale: Number = 1
    """Multiplies each value: 0.001 turns W into kW, or Wh into kWh."""
    offset: Number = 0
    """Added after scaling."""
    percent: bool = False
    """The values run from 0 to 100, not from 0 to 1."""
    counter: bool = False
    """The values are a running total of kWh, which may be reset."""
    signed: bool = False
    """One meter shows both directions: after scaling, values below zero count as zero."""
    on_change: bool = False
    """A value is logged only when it changes, so it holds however old it is."""
    above: Number | None = None
    """Makes an on/off status of a power: 1 above this value, after scaling, else 0."""

    @property
    def is_own(self) -> bool:
        """Whether it is a place in iesd's own schema, where the tags name one meter by definition."""
        return self.measurement in ("forecast", "actual", "telemetry") and "site" in self.tags

    @model_validator(mode="after")
    def _counter_is_plain(self) -> Self:
        if self.counter and (self.percent or self.signed or self.above is not None or self.scale <= 0):
            raise ValueError("a counter takes a positive scale, and none of percent, signed and above")
        return self


def _forecast_kind(value: Any) -> str:
    return "<word>" if isinstance(value, str) else "<source>"


class SeriesSettings(Strict):
    forecast: Annotated[
        Annotated[Literal["provided", "builtin"], Tag("<word>")] | Annotated[Source, Tag("<source>")],
        Discriminator(_forecast_kind),
    ] = "provided"
    """`provided` reads the `forecast` measurement and a source elsewhere; `builtin` has iesd make it."""
    actual: Source | None = None
    """Where its measured values are, if not in the `actual` measurement."""
    regressors: list[Label] = Field(default=[], max_length=20)
    """Other series that help to forecast it, such as temperature."""


class InputSettings(Strict):
    telemetry_max_age_minutes: float = Field(default=30, gt=0, le=10_000)
    """An older level or load is stale."""
    prediction_max_age_hours: float = Field(default=24, ge=0, le=10_000)
    """How long after its last reading a level may be taken from the last plan."""
    interpolate_hours: float = Field(default=3, ge=0, le=48)
    """A hole in a forecast up to this long is interpolated."""
    history_days: int = Field(default=7, ge=1, le=60)
    """How far back longer holes are filled from."""
    late_meter_days: int = Field(default=7, ge=1, le=62)
    """How long the ledger waits for late meter data."""
    soc_tolerance: float = Field(default=0.1, ge=0, le=1)
    """How far a level may be from the last good plan's for that plan still to fit."""


class ServiceSettings(Strict):
    host: Label = "127.0.0.1"
    """Address of the status page, `/healthz` and `/metrics`. They have no authentication."""
    port: int = Field(default=9469, ge=0, le=65535)
    """Their port; 0 turns them off."""
    workers: int | None = Field(default=None, ge=1, le=1024)
    """Solves that run at once. Without it, one for each core."""
    dask_address: Label | None = None
    """An existing Dask scheduler to solve on, in place of local processes."""


class MqttSettings(Strict):
    host: Label
    """The broker. With this table, setpoints are published to it as well as written to the store."""
    port: int = Field(default=1883, ge=1, le=65535)
    """Its port."""
    topic_prefix: Label = Field(default="iesd", pattern="^[^#+]+$")
    """Topics are `<prefix>/<site>/setpoint/<device>` and `<prefix>/<site>/status`."""
    username: str | None = None
    """A user of the broker."""
    password: SecretStr | None = None
    """That user's password."""
    tls: bool = False
    """Connect with TLS, which is always verified."""
    ca_file: FilePath | None = None
    """Certificate of a private CA, in PEM. It turns TLS on."""


def default_state_dir() -> Path:
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd.split(":")[0])
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "iesd"


class Settings(Site):
    advisory: bool = False
    """Plan and account, but issue no setpoints."""
    state_dir: Path = Field(default_factory=default_state_dir)
    """Holds a folder for each site. By default `$STATE_DIRECTORY`, else `~/.local/state/iesd`."""
    replay_days: float = Field(default=14, ge=0, le=400)
    """How long each cycle's inputs are kept."""
    store: StoreSettings = StoreSettings()
    inputs: InputSettings = InputSettings()
    service: ServiceSettings = ServiceSettings()
    mqtt: MqttSettings | None = None
    series_settings: dict[Label, SeriesSettings] = Field(default_factory=dict, alias="series")
    telemetry: dict[Name, dict[Name, Source]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _maps_what_exists(self) -> Self:
        for name in self.series_settings.keys() - set(self.all_series):
            raise ValueError(
                f"series.{name}: nothing uses this series; use one of {', '.join(self.all_series)}"
            )
        for name, series in self.series_settings.items():
            if name in series.regressors:
                raise ValueError(f"series.{name}.regressors: a series cannot explain itself; remove it")
        for name, sources in self.telemetry.items():
            if name not in self.components:
                raise ValueError(f"telemetry.{name}: no such device; use one of {', '.join(self.components)}")
            known = (*self.components[name].fields, "in_service")
            for field in sources.keys() - set(known):
                raise ValueError(f"telemetry.{name}.{field}: no such field; use one of {', '.join(known)}")
        return self

    @cached_property
    def all_series(self) -> list[str]:
        """The series of the model, and those that help to forecast them."""
        helpers = [name for used in self.series for name in self.of_series(used).regressors]
        return list(dict.fromkeys([*self.series, *helpers]))

    def of_series(self, name: str) -> SeriesSettings:
        return self.series_settings.get(name) or SeriesSettings()

    @cached_property
    def site_json(self) -> str:
        """The model's part alone, which holds no credentials: what workers and replays get."""
        return self.changed().model_dump_json(by_alias=True)

    @property
    def folder(self) -> Path:
        """The site's own state folder. Its name is escaped, so that no site name leads elsewhere."""
        name = quote(self.name, safe="").replace(".", "%2E")
        if len(name) > LONGEST_FOLDER:
            name = f"{name[:100]}-{hashlib.sha256(name.encode()).hexdigest()}"
        return self.state_dir.expanduser() / name

    @property
    def secrets(self) -> list[str]:
        tables = [dict(value) for value in dict(self).values() if isinstance(value, Strict)]
        return [
            item.get_secret_value()
            for table in tables
            for item in table.values()
            if isinstance(item, SecretStr)
        ]
