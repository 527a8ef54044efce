"""Random reserves on one plant. The MILP and the allocation, which share no arithmetic, must agree."""

import random

import numpy as np
import pytest

from ies_model.operation import rule_based_step
from tests.ies_model.tiny import boiler, case, chp, gas, grid, heat_pump, renewable, steps, storage

HOLDERS = {
    "electricity": ["battery", "second", "chp", "pump", "pv", "grid"],
    "heat": ["tank", "chp", "pump", "boiler"],
}
UNITS = ("chp", "pump", "boiler")


def random_case(seed):
    numbers = random.Random(seed)

    def some(*values):
        return steps(*numbers.choices(values, k=4))

    def reserve():
        carrier = numbers.choice(list(HOLDERS))
        devices = numbers.sample(HOLDERS[carrier], numbers.randint(2, 3))
        return {
            "carrier": carrier,
            "devices": devices,
            "up_kw": some(0, 10, 30),
            "down_kw": numbers.choice([0, 10]),
            "covers": numbers.sample(HOLDERS[carrier], numbers.choice([0, 0, 1, 2])),
            "standby": [name for name in devices if name in UNITS and numbers.random() < 0.5],
            "hours": numbers.choice([0, 0.5, 2]),
            "power_factor": numbers.choice([1, 1.25]),
            "price_up_per_kw_hour": numbers.choice([0, 1]),
        }

    lossy = {"charge_efficiency": 0.9, "discharge_efficiency": 0.8, "loss_per_hour": 0.01}
    devices = {
        "grid": grid(some(-1, 1, 9), export_max_kw=20, import_max_kw=200, in_service=some(1, 1, 1, 0)),
        "gas": gas(),
        "pv": renewable(some(0, 40)),
        "chp": chp((20, 30, 70), (60, 70, 170), min_down_hours=numbers.choice([0, 2])),
        "pump": heat_pump(cop=some(2, 4), heat_min_kw=numbers.choice([0, 20])),
        "boiler": boiler(heat_min_kw=10, part_load=[{"load": 0.3, "factor": 0.8}, {"load": 1, "factor": 1}]),
        "battery": storage(soc_min=some(0.1, 0.3), soc_max=0.9, soc_final=0.3, **lossy),
        "second": storage(capacity_kwh=300, discharge_max_kw=30),
        "tank": storage("heat", **lossy),
    }
    state = {name: {"soc": numbers.random()} for name in ("battery", "second", "tank")}
    state["chp"] = {"on": numbers.random() < 0.5}
    reserves = {f"r{index}": reserve() for index in range(numbers.randint(1, 3))}
    loads = {"electricity": some(10, 30), "heat": some(40, 90)}
    return case(devices, loads, state=state, reserves=reserves, minutes=numbers.choice([15, 60]))


def unmet_kw(fields):
    return sum(np.sum(flows.get("shortfall_kw", 0)) for flows in fields.values())


@pytest.mark.parametrize("seed", range(4))
def test_a_plan_passes_its_audit_and_no_reserve_costs_a_load(seed):
    drawn = random_case(seed)
    free = drawn._replace(site=drawn.site.changed(reserves={}))
    assert unmet_kw(drawn.plan().fields) <= unmet_kw(free.plan().fields) + 1e-3
    with_reserves, without = (rule_based_step(each.site, each.window) for each in (drawn, free))
    assert unmet_kw(with_reserves) <= unmet_kw(without) + 1e-3
