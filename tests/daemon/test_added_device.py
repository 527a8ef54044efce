"""A type of device from outside the package works in every part. The EV charger is the manual's example."""

import json
import re
from typing import Literal

import pandas as pd
import pytest

from ies_model import Planner, State
from ies_model.core.base import outside
from ies_model.core.calendar import iso
from ies_model.devices import register_device
from ies_model.devices.component import Link
from ies_model.devices.device import Device
from tests.daemon.rig import HOUR, SMALL, T0, codes, failing
from tests.daemon.running import service
from tests.device_classes import offending_lines
from tests.manual.pages import blocks
from tests.support import ROOT

(EXAMPLE,) = [code for code in blocks("docs/architecture.md", "python") if "@register_device" in code]
exec(EXAMPLE, {"__name__": "ev_example"})

CAR = "devices.car={ type = 'ev_charger', capacity_kwh = 90, charge_max_kw = 10, soc_final = 0.8 }"
PRICES = [0.02, 0.3, 0.03, 0.3, 0.04, 0.3] * 8  # an hour of charging adds 0.1 to the SoC


@pytest.fixture
def rig(make_rig):
    rig = make_rig(CAR, "devices.battery.in_service=0")
    rig.steady()
    rig.series(T0, price=PRICES)
    rig.ready()
    rig.report(T0 - 48 * HOUR, "car", plugged_in=1)
    rig.report(T0, "car", soc=0.6)
    return rig


def charging(plan):
    return plan.devices["car"]["charge_kw"].round(6).tolist()


@pytest.mark.parametrize(
    ("state", "expected"),
    [
        ({"soc": 0.6, "plugged_in": True}, [10, 0, 10, 0, 0, 0]),
        ({"soc": 0.5, "plugged_in": True}, [10, 0, 10, 0, 10, 0]),
        ({"soc": 0.5, "plugged_in": False}, [0] * 6),
    ],
)
def test_a_plan_charges_in_the_cheapest_hours_while_it_is_plugged_in(rig, state, expected):
    index = pd.date_range(iso(T0), periods=6, freq="h")
    forecast = pd.DataFrame({"price": PRICES[:6], "power": 200, "heat": 150}, index)
    plan = Planner(rig.settings.changed()).plan(forecast, State.model_validate({"devices": {"car": state}}))
    assert charging(plan) == expected


def test_a_cycle_plans_from_its_reading_and_commands_it(rig):
    outcome = rig.run(T0)
    assert (outcome.status, charging(outcome.decision.plan)) == ("ok", [10, 0, 10, 0, 0, 0])
    assert rig.stored("setpoint", "charge_kw", device="car") == {T0: pytest.approx(10)}
    assert rig.stored("plan_level", "soc", device="car")[T0] == 0.6


@pytest.mark.parametrize("lacking", ["soc", "plugged_in"])
def test_a_part_of_its_state_that_is_never_reported_is_not_guessed(make_rig, lacking):
    rig = make_rig(CAR)
    rig.steady()
    rig.ready()
    rig.report(T0, "car", **{key: 1 for key in ("soc", "plugged_in") if key != lacking})
    outcome = rig.run(T0)
    assert (outcome.decision.source, outcome.plant.unknown) == ("safe_rule", [f"car.{lacking}"])


def test_a_car_that_leaves_and_comes_back_emptier_is_planned_for_at_once(rig):
    rig.run(T0)
    rig.report(T0 + 600, "car", plugged_in=0, charge_kw=0)
    assert rig.cycle.monitor(T0 + 620) == "car.plugged_in has changed"
    away = rig.run(T0 + 620, "it left")
    assert (away.status, charging(away.decision.plan)) == ("ok", [0] * 6)
    rig.meter(T0)
    rig.report(T0 + HOUR - 60, "car", plugged_in=1, soc=0.3)
    rig.ready(T0 + HOUR)
    rig.report(T0 + HOUR, "chp", on=away.decision.step["chp"]["on"])
    back = rig.run(T0 + HOUR)
    assert (codes(back), back.window.of("car").device_state.soc) == (set(), pytest.approx(0.3))


def test_the_fallbacks_follow_the_last_plan_only_while_the_car_is_there(rig):
    rig.run(T0)
    rig.solve = failing
    rig.report(T0 + HOUR, "car", soc=0.7)
    rig.ready(T0 + HOUR)
    rig.report(T0 + HOUR, "chp", on=rig.stored("setpoint", "on", device="chp")[T0])
    decision = rig.run(T0 + HOUR).decision
    assert (decision.source, decision.step["car"]["soc"]) == ("last_plan", pytest.approx(0.7))
    rig.report(T0 + 2 * HOUR, "car", plugged_in=0)
    rig.ready(T0 + 2 * HOUR)
    decision = rig.run(T0 + 2 * HOUR).decision
    assert (decision.source, decision.step["car"]["charge_kw"]) == ("safe_rule", 0)


def test_the_ledger_books_its_meter_and_verifies(rig, cli):
    rig.run(T0)
    rig.meter(T0, grid=110)
    for time in range(T0, T0 + HOUR, 300):
        rig.report(time, "car", charge_kw=10, discharge_kw=0)
    rig.run(T0 + HOUR)
    assert rig.stored("metered_balance", "kw", device="car") == {T0: -10}
    assert rig.stored("carbon", "emitted_kg") == {T0: 95}
    assert cli("ledger", SMALL, "--verify", *rig.flags)[0] == 0


def test_check_looks_for_its_flag(rig, cli):
    assert re.search(r"car.plugged_in +ok +plans", cli("check", SMALL, "--at", iso(T0), *rig.flags)[1])


@pytest.mark.slow
def test_the_service_finds_it_by_an_entry_point_and_shows_it_on_the_page(rig, tmp_path):
    (tmp_path / "my_package.py").write_text(EXAMPLE)
    installed = tmp_path / "my_package-1.0.dist-info"
    installed.mkdir()
    (installed / "METADATA").write_text("Name: my_package\nVersion: 1.0\n")
    (installed / "entry_points.txt").write_text("[iesd.devices]\nev_charger = my_package:EvCharger\n")
    rig.journal.close()
    with service(tmp_path, T0 + 5, SMALL, *rig.flags, PYTHONPATH=f"{tmp_path}:{ROOT}") as running:
        assert running.wait("cycle complete")["status"] == "ok"
        page = " ".join(running.request("/")[1].split())
        setpoints = json.loads(running.request("/setpoints.json")[1])["setpoints"]
    assert "60% full, plugged in" in page
    assert setpoints["car"]["charge_kw"] == pytest.approx(10)


@pytest.mark.slow
def test_a_backtest_runs_it_in_closed_loop(cli, tmp_path):
    rows = [f"{iso(T0 + hour * HOUR)},{-0.2 if hour == 3 else 0.3},200,150\n" for hour in range(36)]
    (tmp_path / "data.csv").write_text("time,price,power,heat\n" + "".join(rows))
    arguments = ["--data", tmp_path / "data.csv", "--from", iso(T0), "--to", iso(T0 + 12 * HOUR)]
    code, out, errors = cli("backtest", SMALL, "--set", CAR, "--forecast", "perfect", "--json", *arguments)
    assert code == 0, errors
    result = json.loads(out.splitlines()[-1])
    assert result["cycles"]["sources"] == {"optimal": 12}
    gained_kwh = {name: run["gained_kwh"]["electricity"] for name, run in result["controllers"].items()}
    assert gained_kwh["iesd"] >= 9 - 1e-6  # it charged in the one hour that paid for it


@register_device
class Kiln(Device):
    """A device that declares no capability. It takes the power that its reading `wanted_kw` asks for."""

    type: Literal["test_kiln"]
    state_readings = ("wanted_kw",)

    @property
    def fields(self):
        return ("input_kw",)

    def _wanted_kw(self, window):
        return window.values(window.device_state.value("wanted_kw"))

    def declare_links(self, step_hours):
        return [Link("electricity", "input_kw", -1)]

    def formulate(self, problem):
        return {"input_kw": problem.variable("input_kw", self._wanted_kw, self._wanted_kw)}

    def violations(self, fields, window):
        yield "input", outside(fields["input_kw"], self._wanted_kw(window), self._wanted_kw(window))

    def follow(self, setpoint, window):
        return {"input_kw": float(self._wanted_kw(window)[0])}


def test_a_reading_that_no_capability_models_reaches_the_plan(make_rig):
    rig = make_rig("devices.kiln.type=test_kiln")
    rig.steady()
    rig.ready()
    assert rig.run(T0).plant.unknown == ["kiln.wanted_kw"]
    rig.report(T0 + 60, "kiln", wanted_kw=42)
    assert rig.run(T0 + 60).decision.plan.devices["kiln"]["input_kw"].tolist() == [42] * 6


def test_a_wrong_key_of_an_added_type_is_named(cli):
    code, _, errors = cli("check", SMALL, "--set", CAR, "--set", "devices.car.capacity_kwh=-1")
    assert (code, "devices.car.capacity_kwh: should be greater than 0" in errors) == (2, True)


def test_a_built_in_name_cannot_be_taken():
    class Other(Kiln):
        """A device that claims a built-in type's name."""

        type: Literal["storage"]

    with pytest.raises(TypeError, match="built-in"):
        register_device(Other)


@pytest.mark.parametrize(
    ("source", "is_refused"),
    [
        ("from ies_model.devices.storage import Storage", True),
        ("from ies_model.devices.unit import Unit as Machine", True),
        ("from ies_model.devices import chp\nisinstance(device, chp.Chp)", True),
        ("device.type == 'storage'", True),
        ("type(device).__name__ in ('Boiler', 'HeatPump')", True),
        ("from ies_model.devices.device import Device\ndevice.storage", False),
    ],
)
def test_the_lint_rule_finds_a_check_for_a_class(source, is_refused):
    assert bool(offending_lines(source)) == is_refused
