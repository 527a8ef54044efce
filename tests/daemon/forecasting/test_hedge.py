"""How a plan allows for the errors of built-in forecasts."""

import numpy as np
import pytest

from ies_model import Planner, Site, State
from ies_model.planning.hedge import error_series
from tests.daemon.rig import T0

STORAGE = {
    "type": "storage",
    "capacity_kwh": 1000,
    "charge_max_kw": 500,
    "discharge_max_kw": 500,
    "soc_final": 0,
}
GRID = {"type": "supply", "carrier": "electricity", "import_max_kw": 500, "price": {"series": "price"}}


def plans(devices, carrier, soc, prices):
    """Three plans from one planner: without a forecast error, with one of 20 kW, and without again."""
    loads = {carrier: {"demand_kw": 100}}
    site = Site.model_validate({"horizon": {"hours": len(prices)}, "devices": devices, "loads": loads})
    planner, state = Planner(site), State.model_validate({"devices": {"storage": {"soc": soc}}})
    plain = {"price": np.array(prices)}
    hedged = plain | {f"error_kw.{carrier}": np.full(len(prices), 20.0)}
    return [
        planner.plan_window(site.window(T0, len(prices), series, state)) for series in (plain, hedged, plain)
    ]


def test_a_battery_leaves_one_error_to_the_grid_where_its_energy_is_worth_nearly_as_much_later():
    devices = {"grid": GRID | {"export_max_kw": 500}, "storage": STORAGE | {"carrier": "electricity"}}
    plain, hedged, again = plans(devices, "electricity", 0.1, [0.30, 0.29])
    assert plain.devices["grid"]["import_kw"] == pytest.approx([0, 100])
    assert hedged.devices["grid"]["import_kw"] == pytest.approx([20, 80])
    assert hedged.cost.total == pytest.approx(20 * 0.30 + 80 * 0.29)  # the hedge itself is in no account
    assert again.cost == plain.cost


def test_imports_stay_three_errors_below_a_peak_that_is_charged_anyway():
    grid = GRID | {"demand_charge": {"price_per_kw": 9, "expected_peak_kw": 180}}
    plain, hedged, _ = plans(
        {"grid": grid, "storage": STORAGE | {"carrier": "electricity"}}, "electricity", 0, [0.1, 0.3]
    )
    assert plain.devices["grid"]["import_kw"] == pytest.approx([180, 20])
    assert hedged.devices["grid"]["import_kw"] == pytest.approx([120, 80])


@pytest.mark.parametrize(("first_price", "stored_kwh"), [(0.205, 60), (0.4, 0)])
def test_a_tank_keeps_three_errors_in_reserve_unless_using_them_pays(first_price, stored_kwh):
    heat_pump = {"type": "heat_pump", "cop": 1, "heat_max_kw": 500}
    devices = {"grid": GRID, "heat_pump": heat_pump, "storage": STORAGE | {"carrier": "heat"}}
    plain, hedged, _ = plans(devices, "heat", 0.1, [first_price, 0.2])
    assert plain.devices["storage"]["soc"][0] == pytest.approx(0)
    assert hedged.devices["storage"]["soc"][0] == pytest.approx(stored_kwh / 1000)


def test_the_errors_of_a_load_and_a_renewable_add_up_in_kw():
    pv = {"type": "renewable", "available_kw": {"series": "sun", "scale": 2}}
    loads = {"electricity": {"demand_kw": {"series": "power"}}}
    site = Site.model_validate({"devices": {"grid": GRID, "pv": pv}, "loads": loads})
    errors = {"power": np.array([30.0]), "sun": np.array([20.0]), "price": np.array([1.0])}
    assert error_series(site, errors) == {"error_kw.electricity": pytest.approx([50])}
