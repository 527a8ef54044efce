"""Tiny sites that can be solved by hand. `steps(1, 5)` in place of a signal becomes a forecast series."""

from typing import NamedTuple

import pandas as pd
import pytest

from ies_model import Planner, Site, State
from ies_model.planning.forecast import forecast_window
from tests.support import PATIENCE_S

MONDAY = "2024-01-15T00:00Z"


class Steps(NamedTuple):
    """A value for each step, which `case` turns into a forecast series."""

    values: tuple


def steps(*values):
    return Steps(values)


def near(expected):
    return pytest.approx(expected, abs=1e-5)


class Case(NamedTuple):
    """A site, with the forecast and the state of one plan."""

    site: Site
    forecast: pd.DataFrame
    state: State

    @property
    def window(self):
        return forecast_window(self.site, self.forecast, self.state)

    def plan(self):
        return Planner(self.site).plan(self.forecast, self.state)


def case(devices, loads=None, *, state=None, booked=None, start=MONDAY, minutes=60, hours=1, **settings):
    """Builds a `Case`. Its horizon is as long as its longest `steps`, or else `hours`.

    `state` is by device and `booked` by market. A load may be given as just its demand.
    """
    series = {}

    def named(value):
        """The settings with each `Steps` replaced by the name of a new series."""
        if isinstance(value, Steps):
            name = f"series_{len(series)}"
            series[name] = value.values
            return {"series": name}
        if isinstance(value, list):
            return [named(item) for item in value]
        return {key: named(item) for key, item in value.items()} if isinstance(value, dict) else value

    loads = {
        carrier: load if isinstance(load, dict) else {"demand_kw": load}
        for carrier, load in (loads or {}).items()
    }
    settings = named({"devices": devices, "loads": loads, "solver": {"mip_gap": 0}} | settings)
    settings["solver"].setdefault("time_limit_s", PATIENCE_S)
    count = max(map(len, series.values()), default=hours * 60 // minutes)
    site = Site.model_validate(
        settings | {"horizon": {"hours": count * minutes // 60, "step_minutes": minutes}}
    )
    times = pd.date_range(pd.Timestamp(start).tz_convert("UTC"), periods=count, freq=f"{minutes}min")
    state = State.model_validate({"devices": state or {}} | (booked or {}))
    return Case(site, pd.DataFrame(series, index=times, dtype=float), state)


def solve(devices, loads=None, **settings):
    """The plan of a `case`."""
    return case(devices, loads, **settings).plan()


def hold(on, first_hour, end_hour):
    """An operator override between two hours of `MONDAY`."""
    return {"on": on, "from": f"2024-01-15T{first_hour:02}:00Z", "until": f"2024-01-15T{end_hour:02}:00Z"}


def supply(carrier, price, **keys):
    return {"type": "supply", "carrier": carrier, "price": price, "import_max_kw": 1000} | keys


def grid(price=1, **keys):
    return supply("electricity", price, **keys)


def gas(price=1, **keys):
    return supply("gas", price, **keys)


def renewable(available_kw, **keys):
    return {"type": "renewable", "available_kw": available_kw} | keys


def storage(carrier="electricity", **keys):
    """100 kWh and 100 kW, lossless, and free to end empty."""
    sizes = {"capacity_kwh": 100, "charge_max_kw": 100, "discharge_max_kw": 100, "soc_final": 0}
    return {"type": "storage", "carrier": carrier} | sizes | keys


def chp(*points, **keys):
    """Points are (power, heat, fuel). By default 50 to 100 kW of power from twice the fuel, and no heat."""
    points = points or ((50, 0, 100), (100, 0, 200))
    corners = [dict(zip(("power_kw", "heat_kw", "fuel_kw"), point, strict=True)) for point in points]
    return {"type": "chp", "points": corners} | keys


def boiler(**keys):
    return {"type": "boiler", "efficiency": 1, "heat_max_kw": 100} | keys


def heat_pump(**keys):
    return {"type": "heat_pump", "cop": 4, "heat_max_kw": 100} | keys


def converter(carrier, outputs, **keys):
    return {"type": "converter", "input": carrier, "input_max_kw": 100, "outputs": outputs} | keys


def kalina(**keys):
    return {"type": "kalina", "efficiency": 0.25, "power_max_kw": 100} | keys


def dump(carrier, **keys):
    return {"type": "dump", "carrier": carrier} | keys
