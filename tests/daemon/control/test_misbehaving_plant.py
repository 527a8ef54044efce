"""Random sites in closed loop, against a plant that lags, glitches and ignores setpoints."""

import random
from contextlib import closing
from dataclasses import replace

import pytest

from daemon.control.cycle import Cycle
from daemon.database.journal import Journal
from daemon.database.sqlite import SqliteDatabase
from daemon.settings import Settings
from daemon.simulation.closed_loop import play_step
from daemon.simulation.faults import LAGGING, PLANTS
from daemon.simulation.generated import ForecastService, true_values
from daemon.simulation.plant.imperfect import ImperfectRun
from daemon.simulation.plant.whole_steps import first_report
from daemon.solving.job import solve_here
from tests.daemon.rig import HOUR, T0, codes

pytestmark = pytest.mark.slow
STORMY = replace(
    PLANTS["imperfect"],
    failed_starts=0.3,
    no_data=0.01,
    trips=1,
    manual_spells=1,
    stuck_sensors=0.5,
    late_sensors=0.5,
)
SEEDS, STEPS = range(4), 20
ALARMS = {
    "not_following",
    "reading_doubted",
    "reading_refused",
    "state_unknown",
    "state_predicted",
    "outside_band",
}


def random_site(seed):
    pick = random.Random(seed).choice

    def storage(carrier):
        capacity_kwh = pick([300, 1000])
        power_kw = capacity_kwh * pick([0.3, 1])
        soc_limits = {
            "soc_min": pick([0.1, 0.2]),
            "soc_max": pick([0.8, 0.95]),
            "loss_per_hour": pick([0, 0.003]),
        }
        sizes = {"capacity_kwh": capacity_kwh, "charge_max_kw": power_kw, "discharge_max_kw": power_kw}
        return (
            {"type": "storage", "carrier": carrier, "charge_efficiency": pick([0.9, 1])} | sizes | soc_limits
        )

    size = pick([2, 4])
    points = [
        {"power_kw": size * kw, "heat_kw": 1.2 * size * kw, "fuel_kw": 2.6 * size * kw} for kw in (50, 100)
    ]
    times = {"min_up_hours": pick([0.5, 2, 3]), "min_down_hours": pick([0, 1, 2])}
    price = {"series": "electricity_price", "scale": 0.002, "offset": pick([-0.12, -0.08])}
    devices = {
        "grid": {"type": "supply", "carrier": "electricity", "import_max_kw": 4000, "price": price},
        "gas": {"type": "supply", "carrier": "gas", "import_max_kw": 9000, "price": 0.06},
        "chp": {"type": "chp", "points": points} | times | pick([{}, {"ramp_kw_per_hour": 60 * size}]),
        "boiler": {"type": "boiler", "efficiency": 0.9, "heat_max_kw": 2000},
        "battery": storage("electricity"),
    }
    devices |= pick([{}, {"tank": storage("heat")}])
    devices |= pick(
        [{}, {"pump": {"type": "heat_pump", "cop": 2, "heat_max_kw": 200, "heat_min_kw": 60} | times}]
    )
    loads = {
        "electricity": {"demand_kw": {"series": "electric_load"}},
        "heat": {"demand_kw": {"series": "heat_load"}},
    }
    horizon = {"hours": 8, "step_minutes": pick([60, 60, 30])}
    return Settings.model_validate({"devices": devices, "loads": loads, "horizon": horizon, "replay_days": 0})


def closed_loop(site, faults, steps=STEPS):
    """Return each cycle's outcome, with the plant's true state and when each sensor last misled."""
    with closing(SqliteDatabase(None)) as database, closing(Journal(None)) as journal:
        cycle, plant, seen = Cycle(site, database, journal, solve_here), ImperfectRun(site, faults, T0), []
        forecasts, run = ForecastService(site, T0), cycle.run

        def watched(now, trigger=""):
            seen.append((run(now, trigger), plant.plant.state, dict(plant.misled_at)))
            return seen[-1][0]

        cycle.run, cycle.writes_plans = watched, False
        database.write(list(first_report(plant.plant)))
        for start in range(T0, T0 + steps * site.horizon.step_s, site.horizon.step_s):
            database.write(forecasts.news(start))
            play_step(cycle, plant, cycle.run(start), lambda time: true_values(site, site.step_start(time)))
        return seen


@pytest.mark.parametrize("seed", SEEDS)
def test_a_well_behaved_plant_with_lags_and_noise_raises_no_alarm(seed):
    for outcome, _, _ in closed_loop(random_site(seed), replace(LAGGING, seed=seed)):
        assert (outcome.trigger, codes(outcome) & ALARMS) == ("", set()), outcome.warnings


@pytest.mark.parametrize("seed", SEEDS)
def test_no_setpoint_breaks_soc_limits_or_a_minimum_time_where_the_truth_could_be_known(seed):
    site, checked = random_site(seed + 100), 0
    for outcome, truth, misled_at in closed_loop(site, replace(STORMY, seed=seed)):
        for name, device in site.devices.items():
            setpoint, true = outcome.decision.step[name], truth.devices.get(name)
            if (
                true is None
                or not true.in_service
                or true.stuck
                or outcome.now - misled_at.get(name, 0) < HOUR
            ):
                continue
            if "soc" in setpoint:
                net_kw = device.charge_efficiency * setpoint["charge_kw"] - setpoint["discharge_kw"]
                end = true.soc + outcome.window.hours[0] * net_kw / device.capacity_kwh
                # Noise, the lag since the last reading and efficiencies are beyond knowing.
                slack = 0.03 if name == "battery" else 0.1
                assert min(device.soc_min, true.soc) - slack <= end <= max(device.soc_max, true.soc) + slack
                checked += 1
            elif setpoint.get("on") == (not true.on) and true.hours_in_state is not None:
                minimum = device.min_up_hours if true.on else device.min_down_hours
                was_commanded = outcome.window.of(name).device_state.on != true.on  # and has yet to follow
                assert was_commanded or true.hours_in_state >= minimum - 0.25, (
                    name,
                    outcome.now,
                    outcome.warnings,
                )
    assert checked
