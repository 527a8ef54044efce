"""The rule's choices and the prices of what no bill shows, on plants checked by hand."""

import numpy as np
import pytest

from daemon.simulation.carrier_values import CarrierValues
from daemon.simulation.recording import no_progress
from daemon.simulation.rule import merit_orders, run_rule
from daemon.simulation.score import score
from ies_model import Site, State
from ies_model.operation import as_fields, run_plant
from tests.daemon.rig import T0

POINTS = [{"power_kw": 50, "heat_kw": 50, "fuel_kw": 125}, {"power_kw": 100, "heat_kw": 100, "fuel_kw": 250}]
STORAGE = {"type": "storage", "capacity_kwh": 100, "charge_max_kw": 100, "discharge_max_kw": 100}
DEVICES = {
    "grid": {
        "type": "supply",
        "carrier": "electricity",
        "import_max_kw": 500,
        "export_max_kw": 500,
        "price": 0.3,
    },
    "gas": {"type": "supply", "carrier": "gas", "import_max_kw": 2000, "price": 0.05},
    "chp": {"type": "chp", "points": POINTS},
    "boiler": {"type": "boiler", "efficiency": 0.5, "heat_max_kw": 200},
    "heat_pump": {"type": "heat_pump", "cop": 4, "heat_max_kw": 40},
    "tank": STORAGE | {"carrier": "heat"},
    "cooler": {"type": "dump", "carrier": "heat"},
    "pv": {"type": "renewable", "available_kw": {"series": "pv"}},
    "battery": STORAGE | {"carrier": "electricity"},
    "chiller": {"type": "converter", "input": "electricity", "input_max_kw": 50, "outputs": {"cooling": 4}},
    "absorber": {"type": "converter", "input": "heat", "input_max_kw": 100, "outputs": {"cooling": 0.5}},
    "ice": STORAGE | {"carrier": "cooling"},
}


def plant(names, shift=None, **series):
    """A site with two supplies and the named `DEVICES`, a window of the series, and its carrier values."""
    loads = {carrier: {"demand_kw": {"series": carrier}} for carrier in series if carrier != "pv"}
    loads["electricity"] = {"demand_kw": 200, "shift": shift}
    devices = {name: DEVICES[name] for name in ("grid", "gas", *names.split())}
    site = Site.model_validate({"devices": devices, "loads": loads})
    values = {name: np.array(numbers, dtype=float) for name, numbers in series.items()}
    window = site.window(T0, len(next(iter(values.values()))), values, State())
    return site, window, CarrierValues(site, window)


def rule(site, window, carrier_values, order=0):
    return run_rule(site, window, merit_orders(site, carrier_values)[order], no_progress)


def scored(site, window, carrier_values, **setpoints):
    """The score of one step under these setpoints."""
    return score(site, as_fields([run_plant(site, setpoints, window)]), window, carrier_values)


def test_heat_comes_from_the_chp_then_the_tank_then_the_heat_pump_then_the_boiler():
    fields = rule(*plant("chp boiler heat_pump tank", heat=[130, 130, 200]))
    assert fields["chp"]["heat_kw"] == pytest.approx([100, 100, 100])
    assert fields["tank"]["discharge_kw"] == pytest.approx([30, 20, 0])
    assert fields["heat_pump"]["heat_kw"] == pytest.approx([0, 10, 40])
    assert fields["boiler"]["heat_kw"] == pytest.approx([0, 0, 60])


@pytest.mark.parametrize("extra", ["", "cooler"])
def test_at_low_load_the_chp_cycles_on_the_tank_and_dumps_nothing(extra):
    site, window, carrier_values = plant(f"chp boiler tank {extra}", heat=[20] * 10)
    fields = rule(site, window, carrier_values)
    assert fields["chp"]["on"].tolist() == [0, 0, 1, 1, 1, 0, 0, 0, 0, 0]
    assert score(site, fields, window, carrier_values).dumped_kwh["heat"] == 0


def test_a_chp_that_fills_the_tank_runs_at_full_load_while_there_is_room():
    site, window, carrier_values = plant("chp boiler tank", heat=[60, 60, 60])
    filling = run_rule(site, window, merit_orders(site, carrier_values)[0], no_progress, fills_tank=True)
    assert filling["chp"]["heat_kw"] == pytest.approx([100, 70, 60])
    assert rule(site, window, carrier_values)["chp"]["heat_kw"] == pytest.approx([60, 60, 60])


def test_the_battery_keeps_surplus_power_for_the_site():
    fields = rule(*plant("pv battery", pv=[280, 130, 130]))
    assert fields["grid"]["export_kw"] == pytest.approx([30, 0, 0])
    assert fields["grid"]["import_kw"] == pytest.approx([0, 0, 40])


def test_storage_that_no_surplus_fills_is_kept_for_peaks():
    fields = rule(*plant("chiller ice", cooling=[100, 240, 100, 240]))
    assert fields["ice"]["soc"] == pytest.approx([0.5, 0.1, 0.5, 0.1])
    assert not fields["load_cooling"]["shortfall_kw"].any()


def test_an_absorption_chiller_is_also_tried_first():
    parts = plant("chp boiler chiller absorber", heat=[60], cooling=[20])
    assert rule(*parts, order=0)["chiller"]["input_kw"] == pytest.approx([5])
    assert rule(*parts, order=1)["chp"]["heat_kw"] == pytest.approx([100])


def test_unmet_load_costs_more_than_meeting_it():
    result = scored(*plant("boiler heat_pump", heat=[240]))  # the heat pump is left off
    assert result.unmet_kwh["heat"] == pytest.approx(40)
    assert result.cost == pytest.approx(200 * 0.3 + 200 * 0.1 + 40 * 2 * 0.1)


def test_a_chp_gains_nothing_by_dumping_heat_where_there_is_no_cooler():
    full, half = ({"on": 1, **point} for point in POINTS[::-1])
    parts = plant("chp boiler", heat=[50])
    assert scored(*parts, chp=full).dumped_kwh["heat"] == pytest.approx(50)
    assert scored(*parts, chp=full).cost == pytest.approx(scored(*parts, chp=half).cost)
    cooled = scored(*plant("chp boiler cooler", heat=[50]), chp=full)
    assert (cooled.dumped_kwh["heat"], cooled.cost) == pytest.approx((50, 100 * 0.3 + 250 * 0.05))


def test_emptying_storage_or_putting_load_off_saves_nothing():
    parts = plant("pv battery", shift={"max_kw": 30}, pv=[0])
    result = scored(*parts, battery={"discharge_kw": 40}, load_electricity={"shifted_out_kw": 30})
    assert result.gained_kwh == {"electricity": pytest.approx(-70)}
    assert result.cost == pytest.approx(scored(*parts).cost)
