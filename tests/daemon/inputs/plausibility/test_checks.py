"""Each wrong unit is named, and correct sites raise no alarm."""

import json

import numpy as np
import pandas as pd
import pytest

from daemon.inputs.plausibility.checks import plausibility_warnings
from daemon.settings.site_file import Overrides, example, load_settings
from ies_model.errors import InputError
from ies_model.planning.forecast import forecast_window
from ies_model.state import State
from tests.daemon.rig import T0
from tests.support import REFERENCE, ROOT, reference

CAMPUS = example("campus.toml")
HOURS = np.arange(24)
WAVE = np.sin((HOURS - 6) * np.pi / 12)
DAY = {
    "electricity_price": 90 + 40 * WAVE,
    "grid_co2": 380 - 80 * WAVE,
    "pv": 300 * np.maximum(WAVE, 0).round(3),
    "temperature": 8 + 5 * WAVE,
    "electric_load": 800 + 300 * WAVE,
    "heat_load": 700 - 200 * WAVE,
    "cooling_load": 400 + 200 * WAVE,
}
BATTERY = "devices.battery"


def warnings_for(*assignments, site=CAMPUS, units=None, **factors):
    """The warnings for a usual day. Each keyword multiplies a series."""
    settings = load_settings(site, Overrides(assignments))
    series = {name: values * factors.get(name, 1) for name, values in DAY.items()}
    return plausibility_warnings(settings, settings.window(T0, 24, series, State()), units or {})


@pytest.mark.parametrize(
    ("assignments", "factors", "key", "hint"),
    [
        ([], {"electricity_price": 0.001}, "devices.grid.price", "in EUR/kWh already; remove the scale"),
        ([], {"electricity_price": 1000}, "devices.grid.price", "per MWh; set scale = 1e-06"),
        (["devices.grid.price.scale=1"], {}, "devices.grid.price", "per MWh; set scale = 0.001"),
        (["devices.grid.price=25"], {}, "devices.grid.price", "cents"),
        (["devices.gas.price=6"], {}, "devices.gas.price", "cents or pence; multiply it by 0.01"),
        (["devices.gas.price=6", "currency=GBP"], {}, "devices.gas.price", "pence"),
        (["devices.gas.price=45"], {}, "devices.gas.price", "per MWh"),
        (["devices.gas.price=0.6"], {}, "devices.gas.price", "kwh_per_unit"),
        (["devices.gas.price=6", "currency=taler"], {}, "devices.gas.price", "times devices.grid.price"),
        ([], {"pv": 1000}, "devices.pv.available_kw", "in W"),
        ([], {"pv": 80}, "devices.pv.available_kw", "in W"),
        (["devices.pv.rated_kw=400"], {"pv": 10}, "devices.pv.available_kw", "in W"),
        ([], {"pv": 1000, "electric_load": 1000}, "devices.pv.available_kw", "in W"),
        ([], {"heat_load": 1000}, "loads.heat.demand_kw", "in W"),
        ([], {"electric_load": 0.001}, "loads.electricity.demand_kw", "in MW"),
        (["devices.gas.emission_kg_per_kwh=202"], {}, "devices.gas.emission_kg_per_kwh", "grams"),
        (["devices.grid.emission_kg_per_kwh.scale=1"], {}, "devices.grid.emission_kg_per_kwh", "grams"),
        ([], {"grid_co2": 0.001}, "devices.grid.emission_kg_per_kwh", "in kg/kWh already"),
        (["devices.heat_pump.cop=300"], {}, "devices.heat_pump.cop", "percent"),
        ([], {"temperature": 30}, "devices.heat_pump.cop", "kelvin"),
        (
            ["devices.heat_tank.carrier=haet"],
            {},
            "devices.heat_tank",
            "haet, which nothing supplies or uses; it is likely a misspelling of heat",
        ),
        (["devices.pv.carrier=electricty"], {}, "devices.pv", "misspelling of electricity"),
        (["loads.haet.demand_kw=5"], {}, "loads.haet", "misspelling of heat"),
        (["devices.boiler.heat_max_kw=1.5"], {}, "devices.boiler", "in MW"),
        ([f"{BATTERY}.capacity_kwh=0.8"], {}, f"{BATTERY}.capacity_kwh", "in MWh"),
        ([f"{BATTERY}.capacity_kwh=800000"], {}, f"{BATTERY}.capacity_kwh", "in Wh"),
        (["devices.chp.maintenance_per_kwh=15"], {}, "devices.chp.maintenance_per_kwh", "per MWh"),
        (["carbon.price_per_t=0.055"], {}, "carbon.price_per_t", "per kg"),
        (["series.pv.max=20"], {}, "series.pv (for devices.pv.available_kw)", "beyond its max of 20"),
        ([], {"heat_load": np.where(HOURS > 20, 1000, 1)}, "series.heat_load", "jumps to"),
    ],
)
def test_a_mistake_is_named_with_its_likely_unit(assignments, factors, key, hint):
    found = warnings_for(*assignments, **factors)
    assert any(warning.startswith(f"implausible: {key} ") and hint in warning for warning in found), found


def test_one_mistake_blames_nothing_else():
    assert (
        len(warnings_for("devices.gas.price=6"))
        == len(warnings_for(pv=1000))
        == len(warnings_for(heat_load=1000))
        == 1
    )


def test_the_advised_scale_ends_the_warning():
    assert (
        warnings_for(
            "devices.grid.price.scale=1e-06", "devices.grid.export_price.scale=1e-06", electricity_price=1000
        )
        == []
    )


@pytest.mark.parametrize(
    ("unit", "scale"),
    [
        ("EUR/kWh", 1),
        ("ct/kWh", 0.01),
        ("p/kWh", 0.01),
        ("EUR/MWh", None),
        ("eur_mwh", None),
        ("price", None),
    ],
)
def test_a_header_is_evidence(unit, scale):
    found = warnings_for(units={"electricity_price": unit, "grid_co2": "gCO2eq/kWh"}, electricity_price=0.1)
    expected = [f"set scale = {scale}"] * 2 if scale else []  # for the import and the export price
    assert [warning.rpartition("; ")[2] for warning in found] == expected


def test_a_header_settles_what_small_values_leave_open():
    per_mwh = {"units": {"electricity_price": "€/MWh"}, "electricity_price": 0.005}
    assert warnings_for(**per_mwh) == []
    assert "in €/MWh; set scale = 0.001" in warnings_for("devices.grid.price.scale=1", **per_mwh)[0]


@pytest.mark.parametrize(
    ("currency", "rate"),
    [("JPY", 160), ("KRW", 1500), ("won", 1500), ("¥", 160), ("IDR", 18000), ("KWD", 0.33)],
)
def test_a_currency_of_any_size(currency, rate):
    money = {
        "devices.gas.price": 0.06,
        "devices.grid.price.offset": 0.06,
        "devices.grid.demand_charge.price_per_kw": 9,
        "devices.chp.maintenance_per_kwh": 0.015,
        "carbon.price_per_t": 55,
    }
    assignments = [f"currency={currency}", *(f"{key}={value * rate}" for key, value in money.items())]
    assert warnings_for(*assignments, electricity_price=rate) == []
    assert warnings_for(*assignments, "devices.grid.price.scale=1", electricity_price=rate)


def test_bounds_in_the_wrong_order():
    with pytest.raises(InputError, match=r"series\.pv: min \(2\) is above max \(1\)"):
        warnings_for("series.pv.min=2", "series.pv.max=1")


def of_file(site, data, steps=None):
    """A site's settings, and the window of a CSV file's series."""
    settings, frame = load_settings(site), pd.read_csv(data, index_col=0, parse_dates=True)
    frame = frame.resample(f"{settings.horizon.step_minutes}min").ffill()
    return settings, forecast_window(settings, frame, State(), steps or len(frame))


def test_the_templates_raise_no_alarm():
    assert warnings_for() == warnings_for(site=example("trigeneration.toml")) == []
    assert plausibility_warnings(*of_file(example("park.toml"), ROOT / "tests/cases/park-day.csv"), {}) == []


@pytest.mark.parametrize(
    "case", sorted(path.parent.name for path in REFERENCE.glob("cases/*/site.toml")) or ["absent"]
)
def test_the_reference_cases_raise_no_alarm(case):
    folder = reference(f"cases/{case}")
    assert plausibility_warnings(*of_file(folder / "site.toml", folder / "forecast.csv"), {}) == []


def test_a_measured_year_raises_no_alarm_on_any_day():
    settings, year = of_file(reference("cases/offenbach.toml"), reference("data/offenbach-2023.csv"))
    found = plausibility_warnings(settings, year, {})
    for first in range(0, year.steps - 24, 24):
        series = {name: values[first : first + 24] for name, values in year.series.items()}
        found += plausibility_warnings(
            settings, settings.window(int(year.times[first]), 24, series, State()), {}
        )
    assert found == []


def write(path, days=1, **headers):
    """Write usual days as CSV. Each keyword gives a series another header."""
    times = pd.date_range("2024-03-12", periods=24 * days, freq="h", tz="UTC", name="time")
    pd.DataFrame({name: np.tile(values, days) for name, values in DAY.items()}, times).rename(
        columns=headers
    ).to_csv(path)
    return path


def test_plan_and_ingest_warn_and_go_on(cli, tmp_path):
    data = write(tmp_path / "day.csv", electricity_price="electricity_price [EUR/kWh]")
    code, out, _ = cli("plan", CAMPUS, "--forecast", data, "--json", "--set", "horizon.hours=3")
    assert code == 0
    assert json.loads(out)["warnings"][0].startswith("implausible: devices.grid.price takes")
    code, _, errors = cli(
        "ingest", CAMPUS, data, "--set", f"state_dir={tmp_path}", "--set", "series.pv.max=9"
    )
    assert code == 0
    assert "gives it in EUR/kWh" in errors
    assert "beyond its max of 9" in errors
