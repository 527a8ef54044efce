"""Everything a site file can say: the model's `Site`, and how the daemon runs it."""

import hashlib
import os
from functools import cached_property
from pathlib import Path
from typing import Self
from urllib.parse import quote

from pydantic import Field, SecretStr, model_validator

from daemon.settings.inputs import InputSettings
from daemon.settings.links import MqttSettings
from daemon.settings.series import SeriesSettings, over_ratings
from daemon.settings.service import ServiceSettings
from daemon.settings.source import CONDITIONS, Source
from daemon.settings.store import StoreSettings
from daemon.settings.supervision import SupervisionSettings
from ies_model.core.base import Array, Label, Name, Strict
from ies_model.site import Site

LONGEST_FOLDER = 200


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
    supervision: SupervisionSettings = SupervisionSettings()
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
        for name in self.supervision.devices.keys() - self.devices.keys():
            raise ValueError(
                f"supervision.devices.{name}: no such device; use one of {', '.join(self.devices)}"
            )
        for name, sources in self.telemetry.items():
            if name not in self.components:
                raise ValueError(f"telemetry.{name}: no such device; use one of {', '.join(self.components)}")
            known = (*self.components[name].fields, *CONDITIONS)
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

    def possible(self, series: str, values: Array) -> Array:
        """Also within the series' own bounds, and the rating of a renewable that follows it."""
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
        tables = [dict(value) for value in dict(self).values() if isinstance(value, Strict)]
        return [
            item.get_secret_value()
            for table in tables
            for item in table.values()
            if isinstance(item, SecretStr)
        ]
