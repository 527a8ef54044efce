"""Backtests of islands and grid outages. A genset's power costs 0.5 a kWh, and the grid's 0.1."""

import numpy as np
import pandas as pd
import pytest

from daemon.settings import Settings
from daemon.simulation.backtest import run_backtest
from daemon.simulation.known_ahead import for_backtest
from daemon.simulation.recording import recording_of
from tests.daemon.rig import HOUR, T0
from tests.ies_model.tiny import chp, grid, renewable, storage, supply

GRID = {"grid": grid(0.1, in_service={"series": "grid_up"})}
DIESEL = {"diesel": supply("diesel", 0.2)}
GENSET = DIESEL | {"genset": {"type": "genset", "power_max_kw": 200, "power_min_kw": 10, "efficiency": 0.4}}


def backtest(devices, load_kw=100, hours=4, pv_kw=0, **keys):
    """Two steady days, and then the span, in whose second hour the grid is out and the load is `load_kw`."""
    times = pd.to_datetime(T0 + HOUR * np.arange(-48, 48), unit="s", utc=True)
    data = pd.DataFrame({"load": 100.0, "grid_up": 1.0, "pv": 0.0}, times)
    data.iloc[49, :2] = load_kw, 0
    data.loc[times.hour.isin([11, 12]), "pv"] = np.repeat([250, 250, pv_kw, 250], 2)
    site = {"devices": devices, "loads": {"electricity": {"demand_kw": {"series": "load"}}}}
    settings = Settings.model_validate(site | {"horizon": {"hours": hours}} | keys)
    settings = for_backtest(settings, "builtin", list(data))
    result = run_backtest(settings, recording_of(settings, data, T0, T0 + hours * HOUR))
    assert result.iesd.unmet_kwh["electricity"] == 0
    assert result.to_dict()["cycles"]["warnings"].keys() <= {"forecast_short_history", "tripped"}
    return result


def test_a_running_genset_follows_the_load_in_an_outage():
    assert backtest(GRID | GENSET, load_kw=150).iesd.cost == pytest.approx(30 + 75)


def test_a_battery_that_carries_an_outage_is_not_blamed():
    battery = storage(capacity_kwh=1000, discharge_max_kw=200, charge_max_kw=200, soc_final=0.5)
    assert backtest(GRID | {"battery": battery}, load_kw=150).iesd.cost == pytest.approx(45)


def test_an_outage_without_notice_is_seen_when_it_happens_and_not_before():
    result = backtest(GRID | GENSET, series={"grid_up": {"forecast": "builtin"}})
    assert (result.iesd.cost, result.rule.cost) == pytest.approx((80, 80))
    assert (result.loop.warnings["tripped"], result.known) == (1, [])


def test_the_rule_runs_a_genset_that_is_written_as_a_chp():
    result = backtest(DIESEL | {"genset": chp((10, 0, 25), (200, 0, 500), fuel="diesel")})
    assert (result.iesd.cost, result.rule.cost) == pytest.approx((200, 200))


def test_an_islands_battery_is_emptied_early_and_so_has_room_for_unexpected_sun():
    battery = storage(capacity_kwh=600, discharge_max_kw=400, charge_max_kw=400, maintenance_per_kwh=0.02)
    result = backtest(GENSET | {"battery": battery, "pv": renewable({"series": "pv"})}, hours=24, pv_kw=400)
    assert result.iesd.curtailed_kwh == 0
    assert result.iesd.fields["genset"]["on"][13:19].max() == 0
