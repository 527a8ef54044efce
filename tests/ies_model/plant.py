"""One small plant with every type of device, for tests that start from a good plan."""

from functools import cache

from tests.ies_model import tiny
from tests.ies_model.tiny import steps


def whole_plant(without=None):
    """The plant as a `Case` of four steps, if need be `without` one device."""
    unit = tiny.chp(
        (50, 50, 125),
        (100, 100, 250),
        start_cost=5,
        min_up_hours=2,
        min_down_hours=2,
        ramp_kw_per_hour=20,
        waste_heat_recovery=0.5,
        holds=[tiny.hold(True, 3, 4)],
    )
    devices = {
        "grid": tiny.grid(steps(0.2, 2, 3, 2), export_max_kw=50, demand_charge={"price_per_kw": 0.1}),
        "gas": tiny.gas(0.3, emission_kg_per_kwh=0.2),
        "pv": tiny.renewable(steps(0, 30, 40, 0)),
        "chp": unit,
        "boiler": tiny.boiler(efficiency=0.9, heat_max_kw=300, in_service=steps(1, 1, 0, 1)),
        "pump": tiny.heat_pump(cop=steps(3, 4, 4, 3), heat_min_kw=10, heat_max_kw=60),
        "chiller": tiny.converter("electricity", {"cooling": 3}),
        "kalina": tiny.kalina(power_max_kw=10),
        "cooler": tiny.dump("heat", input_max_kw=20, maintenance_per_kwh=0.01),
        "battery": tiny.storage(soc_min=0.1, soc_max=0.9, soc_final=0.3, charge_efficiency=0.9),
        "tank": tiny.storage("heat", loss_per_hour=0.01, soc_final=0.3, maintenance_per_kwh=0.01),
    }
    devices.pop(without, None)
    power = {
        "demand_kw": steps(200, 220, 240, 200),
        "max_change": 0.3,
        "substitutable_share": 0.05,
        "shift": {"max_kw": 10, "compensation_per_kwh": 0.01},
        "curtail": {"max_kw": 5, "compensation_per_kwh": 2.5},
    }
    loads = {"electricity": power, "heat": {"demand_kw": 150, "substitutable_share": 0.1}, "cooling": 30}
    return tiny.case(
        devices,
        loads,
        state={"chp": {"on": True, "hours_in_state": 1, "power_kw": 60}},
        substitutions={"heating": {"from": "electricity", "to": "heat", "ratio": 2}},
        carbon={"price_per_t": 100, "ladder": {"tier_t": 0.1, "growth": 0.5, "reward_growth": 0.2}},
    )


@cache
def planned():
    """The plant and its plan, which is solved only once."""
    plant = whole_plant()
    return plant, plant.plan()
