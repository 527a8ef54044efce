"""Everything a site file can say: the model's `Site`, and how the daemon runs it."""

import hashlib
import os
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import quote

from pydantic import Field, SecretStr, model_validator

from daemon.settings.bacnet import BacnetLink
from daemon.settings.feeds import AnyFeed
from daemon.settings.inputs import InputSettings
from daemon.settings.links import BusSettings, ModbusLink, MqttLink, MqttSettings, OpcUaLink
from daemon.settings.net_power import NET_KW, Directions, directions_of, sources_by_direction
from daemon.settings.notify import NotifySettings
from daemon.settings.operators import OperatorSettings
from daemon.settings.series import SeriesSettings, over_ratings
from daemon.settings.service import ServiceSettings
from daemon.settings.source import Source, SourceOrSum, SourceSum
from daemon.settings.store import StoreSettings
from daemon.settings.supervision import SupervisionSettings
from ies_model.core.base import Array, Label, Name, Strict
from ies_model.devices.component import CONDITIONS, FieldKind, load_name
from ies_model.site import Site

AnyLink = Annotated[ModbusLink | OpcUaLink | BacnetLink | MqttLink, Field(discriminator="protocol")]
LONGEST_FOLDER = 200
TO_OUR_UNITS = (0.001, 0.01)  # the scales from per MWh or grams, and from pence


def default_state_dir() -> Path:
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd.split(":")[0])
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "iesd"


PLAIN_SERIES = SeriesSettings()  # for a series that has no table in the site file


class Settings(Site):
    """A whole site file: the plant and its contracts, and the settings for running it."""

    advisory: bool = False
    """Plan and account, but issue no setpoints."""
    baseline_rule: Literal["rule", "filling_rule", "timer", "peak_guard", "cheapest", "none"] = "rule"
    """How the plant would run without iesd: the backtest's rule that the saving is measured against."""
    state_dir: Path = Field(default_factory=default_state_dir)
    """Holds a folder for each site. By default `$STATE_DIRECTORY`, else `~/.local/state/iesd`."""
    replay_days: float = Field(default=14, ge=0, le=400)
    """How long each cycle's inputs are kept."""
    sign_in_to_read: bool = False
    """Show the site's page and downloads only to its `[operators]`."""
    store: StoreSettings = StoreSettings()
    inputs: InputSettings = InputSettings()
    supervision: SupervisionSettings = SupervisionSettings()
    service: ServiceSettings = ServiceSettings()
    notify: NotifySettings = NotifySettings()
    operators: dict[Name, OperatorSettings] = Field(default_factory=dict)
    mqtt: MqttSettings | None = None
    links: dict[Name, AnyLink] = Field(default_factory=dict)
    feeds: dict[Name, AnyFeed] = Field(default_factory=dict)
    series_settings: dict[Label, SeriesSettings] = Field(default_factory=dict, alias="series")
    telemetry: dict[Name, dict[Name, SourceOrSum]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _maps_what_exists(self) -> Self:
        if unused := self.series_settings.keys() - set(self.all_series):
            raise ValueError(
                f"series.{min(unused)}: nothing uses this series; use one of {', '.join(self.all_series)}"
            )
        for name, series in self.series_settings.items():
            if name in series.regressors:
                raise ValueError(f"series.{name}.regressors: a series cannot explain itself; remove it")
        if unknown := self.supervision.devices.keys() - self.devices.keys():
            raise ValueError(
                f"supervision.devices.{min(unknown)}: no such device; use one of {', '.join(self.devices)}"
            )
        for name, sources in self.telemetry.items():
            if name not in self.components:
                raise ValueError(f"telemetry.{name}: no such device; use one of {', '.join(self.components)}")
            known = self.components[name].telemetry_fields
            if directions := directions_of(self.components[name]):
                sources = sources_by_direction(f"telemetry.{name}", sources, directions)
                self.telemetry[name], known = sources, (*known, NET_KW)
            if unknown := sources.keys() - set(known):
                raise ValueError(
                    f"telemetry.{name}.{min(unknown)}: no such field; use one of {', '.join(known)}"
                )
            for field, source in sources.items():
                if isinstance(source, SourceSum) and self.is_flag(name, field):
                    raise ValueError(f"telemetry.{name}.{field}: a status is no sum; give one source")
        return self

    @model_validator(mode="after")
    def _someone_may_read(self) -> Self:
        if self.sign_in_to_read and not self.operators:
            raise ValueError("sign_in_to_read: nobody could sign in; add an [operators.<name>] table")
        return self

    @model_validator(mode="after")
    def _feeds_are_read(self) -> Self:
        for name, feed in self.feeds.items():
            if feed.series not in self.all_series:
                known = ", ".join(self.all_series)
                raise ValueError(f"feeds.{name}.series: nothing uses this series; use one of {known}")
            if getattr(self.of_series(feed.series), feed.measurement) not in ("provided", None):
                raise ValueError(
                    f"feeds.{name}: it would not be read; remove series.{feed.series}.{feed.measurement}"
                )
        return self

    @model_validator(mode="after")
    def _nominations_are_read(self) -> Self:
        for commitment in (position.commitment for position in self.commitments):
            series = commitment.followed_series
            if commitment.nominate_at and series and self.of_series(series.series).forecast != "provided":
                raise ValueError(f"series.{series.series}.forecast: nominations would not be read; remove it")
        return self

    @model_validator(mode="after")
    def _feeds_are_scaled_once(self) -> Self:
        """Refuse to convert a feed's unit twice.

        The templates expect files in EUR/MWh and g/kWh. With a feed, they would plan on a thousandth.
        """
        for name, feed in self.feeds.items():
            for key, signal in self.series.get(feed.series, {}).items():
                if feed.unit and signal.scale in TO_OUR_UNITS and "scale" not in feed.model_fields_set:
                    raise ValueError(
                        f"feeds.{name} gives {feed.unit} already, and {key} has scale {signal.scale:g}; "
                        f"remove that scale, or give the feed scale = {1 / signal.scale:g}"
                    )
        return self

    @model_validator(mode="after")
    def _links_name_what_exists(self) -> Self:
        polled: set[tuple[str, str]] = set()
        for name, link in self.buses.items():
            for device, field in link.written:
                self._check_written(f"links.{name}.write.{device}", device, field)
            for device, field in link.polled:
                key = f"links.{name}.read.{device}.{field}"
                if (device, field) in polled:
                    raise ValueError(f"{key}: another link reads it too; remove one")
                polled.add((device, field))
                self._check_polled(key, device, field)
        return self

    def _check_written(self, key: str, device: str, field: str) -> None:
        commanded = [*self.devices, *map(load_name, self.loads)]
        if device not in commanded:
            raise ValueError(f"{key}: no such device; use one of {', '.join(commanded)}")
        net = [NET_KW] if directions_of(self.components[device]) else []
        if field not in (known := (*self.components[device].setpoint_fields, *net, "valid_until")):
            raise ValueError(f"{key}.{field}: no such field; use one of {', '.join(known)}")

    def _check_polled(self, key: str, device: str, field: str) -> None:
        """Refuse a polled point that nothing reads.

        It may have any name, such as a tank's temperature, if a source refers to it.
        """
        if field == NET_KW and device in self.polled_as_net:
            return
        tags = {"site": self.name, "device": device}
        if any(
            (meter.measurement, meter.field) == ("telemetry", field) and meter.tags.items() <= tags.items()
            for meter in self.mapped_meters
        ):
            return
        if device not in self.components:
            raise ValueError(
                f"{key}: no such device, and no source reads it; use one of {', '.join(self.components)}"
            )
        if field == NET_KW and (directions := directions_of(self.components[device])):
            raise ValueError(f"{key}: it stands for {' and '.join(directions)}; remove those, or it")
        if field not in (known := self.components[device].telemetry_fields):
            raise ValueError(f"{key}: no such field, and no source reads it; use one of {', '.join(known)}")
        if field in self.telemetry.get(device, {}):
            raise ValueError(
                f"{key}: telemetry.{device}.{field} looks elsewhere for it; remove one of the two"
            )

    @property
    def buses(self) -> dict[str, BusSettings[Any]]:
        """The links that read and write single points."""
        return {name: link for name, link in self.links.items() if isinstance(link, BusSettings)}

    @property
    def polled_as_net(self) -> dict[str, Directions]:
        """The devices whose two flows come from a polled `net_kw`, and from nowhere else."""
        polled = {key for link in self.buses.values() for key in link.polled}
        elsewhere = polled | {(name, field) for name, fields in self.telemetry.items() for field in fields}
        found = {}
        for name, device in self.devices.items():
            directions = directions_of(device) if (name, NET_KW) in polled else None
            if directions and not any((name, field) in elsewhere for field in directions):
                found[name] = directions
        return found

    @property
    def polling_links(self) -> dict[tuple[str, str], str]:
        """By device and field, the link that polls it, be it as a part of `net_kw`."""
        links = {key: name for name, link in self.buses.items() for key in link.polled}
        for device, directions in self.polled_as_net.items():
            links |= {(device, field): links[device, NET_KW] for field in directions}
        return links

    @property
    def writing_links(self) -> dict[tuple[str, str], str]:
        """By device and field, a link that writes it, be it as a part of `net_kw`."""
        links = {key: name for name, link in self.buses.items() for key in link.written}
        for (device, field), name in list(links.items()):
            if field == NET_KW:
                links |= {(device, flow): name for flow in directions_of(self.components[device]) or ()}
        return links

    @property
    def mapped_meters(self) -> list[Source]:
        """Every meter that a series or a device's telemetry is mapped to, with sums split into parts."""
        sources: list[Source | str | None] = []
        for series in self.series_settings.values():
            sources += [series.forecast, series.actual]
        for fields in self.telemetry.values():
            sources += fields.values()
        return [meter for source in sources if isinstance(source, Source) for meter in source.meters]

    @cached_property
    def all_series(self) -> list[str]:
        """The series of the model, and those that help to forecast them."""
        helpers = [name for used in self.series for name in self.of_series(used).regressors]
        return list(dict.fromkeys([*self.series, *helpers]))

    def is_flag(self, name: str, field: str) -> bool:
        """Whether a telemetry field is a status of 0 or 1. A link may poll other names than devices'."""
        if name not in self.components:
            return field in ("on", *CONDITIONS)
        return self.components[name].kind_of(field) == FieldKind.FLAG

    def of_series(self, name: str) -> SeriesSettings:
        return self.series_settings.get(name, PLAIN_SERIES)

    def possible(self, series: str, values: Array) -> Array:
        """Which values the series can have: by the model, its `min` and `max`, and any renewable's rating."""
        possible = super().possible(series, values) & self.of_series(series).allows(values)
        for is_over in over_ratings(self, series, values).values():
            possible &= ~is_over
        return possible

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
        """Every password and token in the settings."""
        return list(_secrets_in(self))


def _secrets_in(value: Any) -> Iterator[str]:
    if isinstance(value, SecretStr):
        yield value.get_secret_value()
    elif isinstance(value, Strict | dict):
        for item in dict(value).values():
            yield from _secrets_in(item)
    elif isinstance(value, list):
        for item in value:
            yield from _secrets_in(item)
