"""Closed loops on a real campus's measured year."""

import json
from itertools import pairwise

import pandas as pd
import pytest

from daemon.simulation.plant.true_plant import Plant
from tests.daemon.rig import HOUR, at, on_influx
from tests.support import ROOT, reference

SITE = ROOT / "tests/cases/offenbach.toml"
COOLING = [
    'devices.chiller={ type = "converter", input = "electricity", input_max_kw = 150 }',
    "devices.chiller.outputs.cooling=3.5",
    "loads.cooling.demand_kw.series=cooling_load",
    "solver.marginal_costs=false",
]


@pytest.fixture(scope="module")
def year():
    frame = pd.read_csv(reference("data/offenbach-2023.csv"), index_col=0)
    return frame.set_axis([at(time) for time in frame.index])


def loop(rig, year, start, hours, plant=None):
    """Run a closed loop on the year's data, with perfect forecasts."""
    rig.series(start, **{name: year.loc[start:, name].iloc[: hours + 24].tolist() for name in year})
    return rig.closed_loop(
        range(start, start + hours * HOUR, HOUR), lambda time: year.loc[time].to_dict(), plant
    )


def test_48_cycles_across_the_end_of_a_month_with_a_restart(influx, make_rig, cli, year):
    rig, start = make_rig(*on_influx(influx), site=SITE), at("2023-01-31T00:00Z")
    code, out, _ = cli("ingest", SITE, reference("data/offenbach-2023.csv"), "--json", *rig.flags)
    assert (code, len(json.loads(out)["time"])) == (0, 8759)

    def truth(time):
        return (
            year.loc[time] * [{"electric_load": 1.1, "heat_load": 0.9}.get(name, 1) for name in year]
        ).to_dict()

    times = list(range(start, start + 48 * HOUR, HOUR))
    cycles = list(rig.closed_loop(times[:24], truth))
    rig.restart()
    cycles += rig.closed_loop(times[24:], truth, rig.plant)
    assert {outcome.status for outcome, _ in cycles} == {"ok"}
    for (_, step), (outcome, _) in pairwise(cycles):
        state = outcome.window.state.devices
        assert (state["battery"].soc, state["heat_tank"].soc) == (
            step["battery"]["soc"],
            step["heat_tank"]["soc"],
        )
        assert state["chp"].on == step["chp"]["on"]
    assert any(
        abs(step["heat_tank"]["soc"] - outcome.decision.step["heat_tank"]["soc"]) > 0.01
        for outcome, step in cycles
    )

    def stored(statement):
        return pd.DataFrame(influx.query(statement, rig.settings.store.database)).set_index("time")

    def meter(device, field):
        span = f"time >= {start}s AND time < {times[-1]}s GROUP BY time(1h)"
        return stored(f"SELECT mean(\"{field}\") FROM telemetry WHERE device = '{device}' AND {span}")["mean"]

    market, grid, gas = year.loc[times[:-1]], meter("grid", "import_kw"), meter("gas", "import_kw")
    emitted = grid * market["grid_co2"] / 1000 + gas * 0.202
    spot = market["electricity_price"] / 1000
    wear = 0.015 * meter("chp", "power_kw") + 0.003 * meter("heat_pump", "heat_kw")
    wear += 0.01 * (meter("battery", "charge_kw") + meter("battery", "discharge_kw"))
    february = at("2023-02-01T00:00+01:00")
    carbon, cost = stored("SELECT * FROM carbon"), stored("SELECT * FROM cost")
    assert (list(carbon.index), set(carbon["basis"])) == (times[:-1], {"metered"})
    expected = [
        (carbon["emitted_kg"], emitted),
        (carbon["position_kg"], emitted.groupby(emitted.index >= february).cumsum()),
        (cost["carbon"], 0.045 * emitted),
        (cost["energy"], grid * (spot + 0.05) - meter("grid", "export_kw") * spot + gas * 0.06),
        (cost["maintenance"], wear),
        (cost["start_stop"], 10 * meter("chp", "on").diff().fillna(meter("chp", "on")).clip(lower=0)),
    ]
    for booked, by_hand in expected:
        assert booked.tolist() == pytest.approx(by_hand.tolist(), rel=1e-9, abs=1e-9)
    assert cycles[times.index(february)][0].window.state.carbon.position_kg == 0


def test_a_demand_charge_lowers_the_peak(make_rig, year):
    def peak(*assignments):
        cycles = loop(make_rig(*COOLING, *assignments, site=SITE), year, at("2023-07-10T00:00Z"), 48)
        return max(step["grid"]["import_kw"] for _, step in cycles)

    assert peak("devices.grid.demand_charge={ price_per_kw = 10 }") < 0.7 * peak()


def test_a_chp_trip_is_covered_in_the_next_cycle(make_rig, year):
    rig, start = make_rig(*COOLING, site=SITE), at("2023-01-24T06:00Z")
    assert list(loop(rig, year, start, 2))[-1][1]["chp"]["on"] == 1
    rig.report(start + 2 * HOUR - 60, "chp", on=0, in_service=0)
    state = rig.plant.state
    tripped = state.devices["chp"].model_copy(update={"on": False, "in_service": False})
    plant = Plant(
        rig.settings, start + 2 * HOUR, state.model_copy(update={"devices": state.devices | {"chp": tripped}})
    )
    for outcome, step in loop(rig, year, start + 2 * HOUR, 3, plant):
        assert (outcome.decision.source, outcome.decision.plan.devices["chp"]["on"].max()) == ("optimal", 0)
        assert outcome.warnings == ["tripped: chp reports that it is out of service"]
        assert step["load_heat"]["shortfall_kw"] == step["load_electricity"]["shortfall_kw"] == 0


def test_shifted_load_is_repaid_every_day_across_a_restart(make_rig, year):
    shift = 'loads.cooling.shift={ max_kw = { series = "cooling_load", scale = 0.3 } }'
    rig, start = make_rig(*COOLING, shift, site=SITE), at("2023-07-10T00:00+02:00")
    cycles = list(loop(rig, year, start, 34))
    rig.restart()
    cycles += loop(rig, year, start + 34 * HOUR, 38, rig.plant)
    moved = pd.Series(
        [step["load_cooling"]["demand_kw"] - step["load_cooling"]["baseline_kw"] for _, step in cycles]
    )
    assert (moved.abs().groupby(moved.index // 24).sum() > 100).all()
    assert moved.groupby(moved.index // 24).sum().tolist() == pytest.approx([0, 0, 0], abs=1e-3)
    assert abs(cycles[34][0].window.state.devices["load_cooling"].owed_kwh) > 1
