"""Boilers, heat pumps, converters and dumps."""

from tests.ies_model.tiny import (
    boiler,
    chp,
    converter,
    dump,
    gas,
    grid,
    heat_pump,
    kalina,
    near,
    solve,
    steps,
    supply,
)


def test_a_boiler_burns_its_heat_over_its_efficiency_up_to_its_rating():
    devices = {"gas": gas(), "boiler": boiler(efficiency=0.8, maintenance_per_kwh=0.1)}
    plan = solve(devices | {"district": supply("heat", 5)}, {"heat": 120})
    assert plan.devices["gas"]["import_kw"] == near([125])
    assert plan.cost.total == near(125 + 10 + 100)


def test_a_condensing_boiler_offers_no_waste_heat():
    # A negative offer could not be met, and the boiler would stay off.
    devices = {"gas": gas(), "boiler": boiler(efficiency=1.1, waste_heat_recovery=1), "kalina": kalina()}
    assert solve(devices, {"heat": 55}).cost.total == near(50)


def test_a_heat_pump_runs_when_its_cop_beats_the_boiler():
    devices = {"grid": grid(3), "gas": gas(), "boiler": boiler(), "pump": heat_pump(cop=steps(2, 4))}
    plan = solve(devices, {"heat": 120})
    assert plan.devices["pump"]["heat_kw"] == near([20, 100])
    assert plan.devices["grid"]["import_kw"] == near([10, 25])


def test_a_converter_serves_a_carrier_of_any_name_at_each_steps_ratio():
    chiller = converter("electricity", {"cooling": steps(2, 4)}, maintenance_per_kwh=0.5)
    plan = solve({"grid": grid(), "chiller": chiller}, {"cooling": 100})
    assert plan.devices["chiller"]["input_kw"] == near([50, 25])
    assert plan.devices["chiller"]["cooling_kw"] == near([100, 100])
    assert plan.cost.total == near(1.5 * 75)


def test_a_converters_outputs_come_together():
    # The fuel cell's power is cheap, but only 20 kW of its heat is wanted.
    cell = converter("hydrogen", {"electricity": 0.5, "heat": 0.4})
    devices = {"grid": grid(10), "hydrogen": supply("hydrogen", 1), "cell": cell}
    assert solve(devices, {"electricity": 50, "heat": 20}).devices["cell"]["electricity_kw"] == near([25])


def test_an_absorption_chiller_can_run_on_waste_heat():
    devices = {
        "gas": gas(),
        "chp": chp((50, 0, 100), waste_heat_recovery=1),
        "chiller": converter("waste_heat", {"cooling": 0.7}),
    }
    plan = solve(devices, {"electricity": 50, "cooling": 40})
    assert plan.loads["cooling"]["shortfall_kw"] == near([5])


def test_a_dump_lets_a_chp_run_for_power_up_to_its_own_limit():
    cooler = dump("heat", input_max_kw=70, maintenance_per_kwh=0.1)
    devices = {"grid": grid(10), "gas": gas(), "chp": chp((50, 50, 100), (100, 100, 200)), "cooler": cooler}
    plan = solve(devices, {"electricity": 100})
    assert plan.devices["cooler"]["input_kw"] == near([70])
    assert plan.cost.total == near(140 + 300 + 7)
