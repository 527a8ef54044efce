"""Says what a backtest's cycles may know ahead and what they must forecast, to avoid look-ahead bias."""

import re
from collections.abc import Collection
from datetime import datetime
from typing import Literal

from daemon.settings import SeriesSettings, Settings
from ies_model.core.calendar import HOUR_S, period
from ies_model.site import Site

Mode = Literal["perfect", "builtin"]
# Columns that can be known ahead. Any other may be a meter, which would show the future.
OUTDOOR_TEMPERATURE = re.compile(
    r"((outdoor|outside|ambient|air)_)*temp(erature)?(_(outdoor|outside|ambient|air|c))*"
)
KNOWN_AHEAD = re.compile(r"(.+_)?(forecast|holidays?)(_.+)?")
MAX_DEFAULT_REGRESSORS = 8


def measured_series(site: Site) -> list[str]:
    """The series that are known only once they are measured: the loads and the renewables' output."""
    return [
        name
        for name, keys in site.series.items()
        if any(key.endswith((".demand_kw", ".available_kw")) for key in keys)
    ]


def unannounced_outages(settings: Settings) -> list[str]:
    """The devices whose outages come without notice: `in_service` follows a `builtin` series."""
    return [
        name
        for name in settings.devices
        if any(
            settings.of_series(series).forecast == "builtin" and f"devices.{name}.in_service" in keys
            for series, keys in settings.series.items()
        )
    ]


def without_unannounced_outages(settings: Settings) -> Settings:
    """The site as its controller knows it. Of such an outage it learns only from the device's report."""
    if not (names := unannounced_outages(settings)):
        return settings
    always = {name: settings.devices[name].model_copy(update={"in_service": 1.0}) for name in names}
    site = settings.changed(devices=settings.devices | always)
    used = {*site.series, *(other for name in site.series for other in settings.of_series(name).regressors)}
    series = {name: table for name, table in settings.series_settings.items() if name in used}
    keys = {key: getattr(settings, key) for key in Settings.model_fields}
    return Settings.model_validate(keys | {"devices": site.devices, "series_settings": series})


def known_until(settings: Settings, name: str, now: int) -> int:
    """The time up to which a cycle at `now` may see a series that is known ahead."""
    horizon_end = now + settings.horizon.hours * HOUR_S
    if (published_at := settings.of_series(name).published_at) is None:
        return horizon_end
    midnight = period(now, "day", settings.zone)[1]
    is_tomorrow_published = f"{datetime.fromtimestamp(now, settings.zone):%H:%M}" >= published_at
    return min(horizon_end, period(midnight, "day", settings.zone)[1] if is_tomorrow_published else midnight)


def for_backtest(settings: Settings, mode: Mode, columns: Collection[str]) -> Settings:
    """The same site, cut off from its database, plant and state folder, and with this mode's forecasts.

    `columns` are those of the data. The ones that can be known ahead are the default regressors.
    """
    measured = measured_series(settings)
    chosen = [name for name in settings.series if settings.of_series(name).forecast == "builtin"]
    builtin = [*measured, *chosen] if mode == "builtin" else []
    default_regressors = [
        name
        for name in columns
        if name not in builtin and (OUTDOOR_TEMPERATURE.fullmatch(name) or KNOWN_AHEAD.fullmatch(name))
    ]
    series = {}
    for name in builtin:
        given = settings.of_series(name)
        has_regressors = "regressors" in given.model_fields_set
        regressors = given.regressors if has_regressors else default_regressors[:MAX_DEFAULT_REGRESSORS]
        series[name] = SeriesSettings(forecast="builtin", regressors=regressors)
    all_regressors = {regressor for forecast in series.values() for regressor in forecast.regressors}
    for name in all_regressors - series.keys():
        if settings.of_series(name).forecast == "builtin":
            series[name] = SeriesSettings(forecast="builtin")
    used = {*settings.series, *all_regressors}
    for name in used - series.keys():
        if published_at := settings.of_series(name).published_at:
            series[name] = SeriesSettings(published_at=published_at)
    kept = {key: getattr(settings, key) for key in (*Site.model_fields, "inputs", "supervision")}
    solver = settings.solver.model_copy(update={"marginal_costs": False})
    return Settings.model_validate(kept | {"solver": solver, "replay_days": 0, "series": series})
