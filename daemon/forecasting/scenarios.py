"""Scenarios of a carrier's net load, made from its past days and their forecast errors."""

from dataclasses import replace

import numpy as np

from daemon.forecasting.forecaster import MIN_HISTORY_DAYS
from daemon.forecasting.model import Model
from ies_model.core.base import Array
from ies_model.core.window import Window
from ies_model.site import Site

KNOWN_SHARE = 0.9  # of a day's steps, for it to count


def net_load_series(site: Site, carriers: list[str]) -> list[str]:
    """The names of the series that give these carriers' loads and renewables."""
    keys = [f"loads.{carrier}.demand_kw" for carrier in carriers]
    keys += [
        f"devices.{name}.{generator.key}"
        for name, device in site.devices.items()
        if (generator := device.weather_driven) and generator.carrier in carriers
    ]
    return [name for name, uses in site.series.items() if any(use.startswith(tuple(keys)) for use in uses)]


def least_import_kw(site: Site, carrier: str, window: Window) -> Array:
    """The net load: the load, less the renewables and all that the generators could give.

    It is never too high, so no plan takes a peak for granted that it could have shaved.
    """
    import_kw = site.all_loads[carrier].baseline(window)
    if curtail := site.all_loads[carrier].curtail:
        import_kw = import_kw - np.nan_to_num(window.values(curtail.max_kw))
    for device in site.devices.values():
        if (generator := device.weather_driven) and generator.carrier == carrier:
            import_kw = import_kw - window.values(generator.available_kw)
        elif not device.connection and not device.storage:
            import_kw = import_kw - device.limit(device.most_given_kw(carrier), window)
    return np.asarray(import_kw)


def net_load_scenarios_kw(
    site: Site, carrier: str, models: dict[str, Model], window: Window
) -> tuple[Array, Array] | None:
    """Two sets of scenarios for the window's net load, each by [past day, step]. None with too few days.

    In the first, the forecasts miss as they did on that day. In the second, that day simply comes again.
    """
    minute = int(window.local()[2][0])
    past_days = {name: model.past_days(minute, window.steps) for name, model in models.items()}
    if not past_days:
        return None
    is_whole = np.all(
        [np.isfinite(past.errors).mean(axis=1) >= KNOWN_SHARE for past in past_days.values()], axis=0
    )
    if (count := int(is_whole.sum())) < MIN_HISTORY_DAYS // 2:
        return None
    series = {name: np.tile(values, 2 * count) for name, values in window.series.items()}
    for name, past in past_days.items():
        forecast = window.series[name]
        missed = np.maximum(forecast + np.nan_to_num(past.errors[is_whole]), min(forecast.min(), 0))
        again = np.where(np.isnan(past.values[is_whole]), forecast, past.values[is_whole])
        series[name] = np.append(missed, again)
    # All scenarios end to end in one long window, so that one call gives their net load.
    joined = replace(window, times=np.tile(window.times, 2 * count), series=series, elapsed_s=0)
    missed_kw, again_kw = least_import_kw(site, carrier, joined).reshape(2, count, -1)
    return missed_kw, again_kw
