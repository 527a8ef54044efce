"""Each recipe of docs/recipes.md, planned from the page's own text, does what the page says."""

import json
import re
import shlex

import pytest
from pytest import approx

from daemon.cli import main
from tests.support import ROOT

PAGE = (ROOT / "docs/recipes.md").read_text()
SECTIONS = dict(re.findall(r"(?ms)^## (.*?)\n(.*?)(?=^## |\Z)", PAGE))
BASE = "The example site"


def block(heading, language):
    (text,) = re.findall(rf"```{language}\n(.*?)```", SECTIONS[heading], re.DOTALL)
    return text


def hourly(*values):
    """The values at 08:00, 09:00, 10:00 and 11:00."""
    return approx(list(values), abs=1e-3)


@pytest.fixture
def plan_of(tmp_path, monkeypatch, capsys):
    """Runs the page's command on the site under a heading. Returns the plan, which must have no warning."""
    monkeypatch.setattr("daemon.logs.configure", lambda *_, **__: None)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "base.toml").write_text(block(BASE, "toml"))
    (tmp_path / "day.csv").write_text(block(BASE, "csv"))

    def run(heading):
        (tmp_path / "recipe.toml").write_text(block(heading, "toml"))
        _, *arguments = shlex.split(block(BASE, "sh").replace("base.toml", "recipe.toml"))
        assert main([*arguments, "--json"]) == 0
        plan = json.loads(capsys.readouterr().out)
        assert (plan["status"], plan["warnings"]) == ("optimal", [])
        return plan

    return run


def test_every_section_of_the_page_is_planned_here():
    source = (ROOT / "tests/test_recipes.py").read_text()
    assert [heading for heading in SECTIONS if f'"{heading}"' not in source] == []


def test_the_example_site_shifts_power_and_its_chp_is_limited_by_the_heat_load(plan_of):
    devices = plan_of(BASE)["devices"]
    assert devices["battery"]["charge_kw"] == hourly(200, 0, 0, 0)
    assert devices["battery"]["discharge_kw"] == hourly(0, 0, 200, 0)
    assert devices["chp"]["power_kw"] == hourly(0, 0, 120, 120)


def test_the_absorption_chiller_takes_over_and_lets_the_chp_run_at_full_load(plan_of):
    devices = plan_of("An absorption chiller")["devices"]
    assert devices["electric_chiller"]["cooling_kw"] == hourly(70, 70, 0, 0)
    assert devices["absorption_chiller"]["cooling_kw"] == hourly(0, 0, 70, 70)
    assert devices["chp"]["power_kw"] == hourly(0, 0, 200, 200)


def test_the_chp_replaces_both_boilers_and_its_spare_steam_heats_the_water(plan_of):
    devices = plan_of("Steam and hot water")["devices"]
    assert devices["steam_boiler"]["heat_kw"] == hourly(100, 100, 0, 0)
    assert devices["boiler"]["heat_kw"] == hourly(150, 150, 0, 0)
    assert devices["chp"]["power_kw"] == hourly(0, 0, 200, 200)
    assert devices["exchanger"]["input_kw"] == hourly(0, 0, 25, 25)


def test_the_island_begins_with_a_full_battery_and_meets_its_load(plan_of):
    plan = plan_of("A genset and an island")
    devices = plan["devices"]
    assert devices["battery"]["soc"][1] == approx(1)
    assert devices["grid"]["import_kw"][2:] == approx([0, 0])
    assert devices["chp"]["power_kw"] == hourly(0, 0, 120, 120)
    assert sum(devices["battery"]["discharge_kw"]) == approx(200)
    assert devices["genset"]["power_kw"][:2] == approx([0, 0])
    assert sum(devices["genset"]["power_kw"]) == approx(2 * 400 - 2 * 120 - 200)
    assert plan["loads"]["electricity"]["shortfall_kw"] == hourly(0, 0, 0, 0)


def test_the_boiler_supplies_the_heat_until_the_maintenance_ends(plan_of):
    devices = plan_of("A maintenance window")["devices"]
    assert devices["chp"]["on"] == hourly(0, 0, 0, 1)
    assert devices["boiler"]["heat_kw"] == hourly(150, 150, 150, 0)


def test_the_chp_and_the_battery_keep_the_grid_operators_limit(plan_of):
    devices = plan_of("A grid operator's limit")["devices"]
    assert devices["grid"]["import_kw"][1] == approx(100)
    assert devices["chp"]["power_kw"][1] == approx(120)
    assert devices["battery"]["discharge_kw"][1] == approx(180)


def test_the_battery_keeps_the_power_and_energy_of_the_reserve_and_is_paid(plan_of):
    plan = plan_of("Selling reserve")
    battery = plan["devices"]["battery"]
    assert max(battery["charge_kw"] + battery["discharge_kw"]) == approx(100)
    assert max(battery["soc"]) == approx(0.75)
    assert min(battery["soc"]) >= 0.25
    assert plan["cost"]["reserves"] == approx(-12)


def test_the_import_follows_the_schedule(plan_of):
    plan = plan_of("A day-ahead schedule")
    assert plan["devices"]["grid"]["import_kw"] == hourly(500, 500, 180, 180)
    assert plan["devices"]["battery"]["charge_kw"] == hourly(100, 100, 0, 0)
    assert plan["cost"]["commitments"] == approx(0, abs=1e-6)
