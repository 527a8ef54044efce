"""Whole plants against optima from a separate implementation, to 0.1% or 0.5 of the currency."""

import json
import tomllib
from functools import reduce

import pandas as pd
import pytest

from ies_model import Planner, Site, State
from tests.support import PATIENCE_S, ROOT, reference

PARK_CASES = tomllib.loads((ROOT / "tests/cases/park-cases.toml").read_text())
REAL_CASES = ["chp-just-started", "clock-change", "negative-prices", "price-spike", "winter-day"]


def assert_optimum(settings, forecast, state, expected):
    settings.setdefault("solver", {})["time_limit_s"] = PATIENCE_S
    site = Site.model_validate(settings)
    cost = Planner(site).plan(forecast, State.model_validate(state)).cost
    minimised = cost.total - (0 if site.carbon.optimize else cost.carbon)
    assert minimised == pytest.approx(expected, rel=1e-3, abs=0.5)


def merged(table, changes):
    return table | {
        key: merged(table[key], value) if isinstance(value, dict) else value for key, value in changes.items()
    }


@pytest.mark.parametrize("name", PARK_CASES)
def test_park(name):
    case = PARK_CASES[name]
    settings = merged(tomllib.loads((ROOT / "config/park.toml").read_text()), case.get("site", {}))
    for dotted in case.get("without", []):
        *tables, key = dotted.split(".")
        del reduce(dict.get, tables, settings)[key]
    day = pd.read_csv(ROOT / "tests/cases/park-day.csv", index_col=0, parse_dates=True)
    days = pd.concat([day, day.shift(1, freq="D")]).iloc[case.get("start_hour", 0) :]
    forecast = days.asfreq(f"{settings['horizon']['step_minutes']}min").ffill()
    assert_optimum(settings, forecast, case.get("state", {}), case["minimised"])


@pytest.mark.parametrize("name", REAL_CASES)
def test_real_day(name):
    folder = reference(f"cases/real-{name}")
    assert_optimum(
        tomllib.loads((folder / "site.toml").read_text()),
        pd.read_csv(folder / "forecast.csv", index_col=0, parse_dates=True),
        json.loads((folder / "state.json").read_text()),
        json.loads((folder / "expected.json").read_text())["minimised"],
    )
