"""The contracts that `init` offers, and the messages for wrong uses of their keys."""

import json
from datetime import datetime

import pytest

from daemon.settings.site_file import Overrides, example, load_settings
from daemon.simulation.backtest import run_backtest
from daemon.simulation.generated import generated_frame
from daemon.simulation.known_ahead import for_backtest
from daemon.simulation.recording import recording_of
from ies_model import InputError, Site
from ies_model.planning.audit import audit
from tests.daemon.rig import HOUR, SMALL

CONTRACTS = {
    "german-chp": ("bonus", "Bonus"),
    "british-campus": ("standing_charge", "Limits across devices"),
    "american-tou": ("demand_charge", "grid winter_on_peak (month)"),
}


@pytest.mark.slow
@pytest.mark.parametrize("template", CONTRACTS)
def test_init_writes_a_contract_that_plans_and_reports(template, cli, tmp_path):
    site, data, page = (tmp_path / name for name in ("works.toml", "data.csv", "plan.html"))
    assert cli("init", site, "--template", template, "--sample", data)[0] == 0
    code, output, _ = cli("plan", site, "--forecast", data, "--json", "--report", page)
    part, shown = CONTRACTS[template]
    assert (code, json.loads(output)["status"]) == (0, "optimal")
    assert json.loads(output)["cost"][part] != 0
    assert shown in page.read_text()
    assert "EXAMPLE FIGURES" in site.read_text()
    settings = load_settings(site, Overrides([]))
    assert Site.model_validate_json(settings.site_json) == settings.changed()


@pytest.mark.slow
@pytest.mark.parametrize("template", CONTRACTS)
def test_rule_and_iesd_keep_a_contract_and_perfect_foresight_is_cheapest(template):
    site = load_settings(example(f"{template}.toml"), Overrides(["horizon.hours=4"]))
    start = int(datetime(2024, 3, 12, 13, tzinfo=site.zone).timestamp())
    data = generated_frame(site, site.series, start, 30 * HOUR // site.horizon.step_s)
    settings = for_backtest(site, "perfect", list(data))
    result = run_backtest(settings, recording_of(settings, data, start, start + 4 * HOUR))
    for run in (result.rule, result.iesd):
        assert audit(settings, run.fields, result.window) == []
        assert result.perfect_foresight.cost <= run.cost + 2 * site.solver.mip_gap * abs(run.cost)
        assert sum(run.unmet_kwh.values()) == 0
        if template == "american-tou":
            assert run.fields["battery"]["soc"][11] >= 0.8 - 1e-6  # at 16:00


HOLIDAY = "{ bands = { all = { price = 1 }, free = { price = 0, weekdays = ['holiday'], hours = ['%s'] } } }"


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("devices.grid.price=[]", "devices.grid.price: List should have at least 1 item"),
        ("devices.grid.price=[1, { seris = 'a' }]", "price[1].seris: unknown key; did you mean series?"),
        (
            "devices.grid.price.curve=[[1, 0], [1, 2]]",
            "price.curve: give two or more points [x, y] in rising",
        ),
        ("devices.grid.price.curve=[1, 2]", "price.curve[0]: should be a list, such as [0, 1]"),
        (
            "devices.grid.price={ dated = [{ from = 2027-01-01, value = 1 }, { value = 2 }] }",
            "price.dated: give each entry",
        ),
        (
            "devices.grid.price={ dated = [{ from = 'May', value = 1 }] }",
            "dated[0].from: should be a day, such as 2027-01-01",
        ),
        (
            f"devices.grid.price={HOLIDAY % '00:00-24:00'}",
            'devices.grid.price: "holiday" needs a calendar; add holidays',
        ),
        (f"devices.grid.price={HOLIDAY % '00:00-12:00'}", "gap at 12:00 on holiday in month 1; extend"),
        ("holidays=Germany", "holidays: unknown country; use an ISO 3166 code"),
        ("holidays=DE-XX", "holidays: DE has no region XX; drop it, or use one of: BB, BE"),
        ("devices.boiler.heat_max_kw=[5, -6]", "heat_max_kw: the sum should be greater than or equal to 0"),
        (
            "devices.boiler.efficiency={ series = 't', curve = [[0, 90], [9, 95]] }",
            "efficiency: should be less than or equal to 1.2",
        ),
        ("devices.boiler.fuel=wod", "devices.boiler.fuel: nothing else uses wod; add a supply"),
        ("devices.boiler.heat_carrier=electricity", "heat_carrier: cannot be electricity; name another"),
        (
            "devices.boiler.part_load=[{ load = 1, factor = 1 }, { load = 0.5, factor = 1 }]",
            "part_load: give the points in rising order",
        ),
        (
            "devices.chp.part_load=[{ power_kw = 1, heat_kw = 1, fuel_kw = 3 }]",
            "devices.chp: give either points",
        ),
        (
            "devices.chp.bonus={ per_kwh = 1, full_load_hours = 9 }",
            "chp.bonus: a budget needs both full_load_hours and settlement",
        ),
        (
            "devices.chp.bonus={ per_kwh = 1, export_per_kwh = 2 }",
            "export_per_kwh: no supply exports electricity; give one",
        ),
        ("devices.boiler.bonus={ per_kwh = 1 }", "devices.boiler.bonus: unknown key here"),
        (
            "devices.pv={ type = 'renewable', available_kw = 1, "
            "bonus = { per_kwh = 1, full_load_hours = 9, settlement = 'day' } }",
            "devices.pv: bonus.full_load_hours needs the full load; add rated_kw",
        ),
        (
            "devices.battery.charge_taper=[[0.8, 25]]",
            "charge_taper[0]: should be a table with the keys above_soc, max_kw",
        ),
        (
            "devices.grid.demand_charge.price_per_kw={ series = 'a' }",
            "price_per_kw: give a number, or dated numbers; for a peak within some hours",
        ),
        (
            "devices.grid.demand_charges.a={ price_per_kw = 1, settlement = 'year', "
            "ratchet = { share = 1 } }",
            "demand_charges.a: a ratchet looks back on months; set",
        ),
        ("limits.a.sum={ 'grid.import_kw' = 1 }", "limits.a: give max_kw, min_kw or both"),
        (
            "limits.a={ sum = { 'grid.power_kw' = 1 }, max_kw = 1 }",
            "limits.a.sum: grid has no flow power_kw; use one of import_kw",
        ),
        ("limits.a={ sum = { 'grd.import_kw' = 1 }, max_kw = 1 }", 'limits.a.sum: "grd" is no device; write'),
        (
            "exclusions.a.devices=['chp', 'boilr']",
            "exclusions.a.devices: boilr is no unit, store or supply; use",
        ),
    ],
    ids=lambda value: value[:40],
)
def test_the_message_for_a_wrong_use_names_its_key_and_the_fix(assignment, message):
    with pytest.raises(InputError) as refusal:
        load_settings(SMALL, Overrides([assignment]))
    assert message in str(refusal.value)
