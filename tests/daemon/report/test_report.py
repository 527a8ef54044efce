"""Reports of plans, as the commands write them."""

import json
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from plotly.graph_objects import Figure
from pytest import approx

from daemon.report.charts import Axis, Chart, Trace, time_axis
from daemon.report.colours import colours_for
from daemon.report.ladder import tier_bands
from daemon.report.page import Page, Section, write
from daemon.report.plan import plan_page
from daemon.settings.site_file import Overrides, example, load_settings
from daemon.simulation.generated import generated, generated_frame
from ies_model.planner import Planner
from ies_model.state import State

pytestmark = pytest.mark.slow
START = 1773136800  # 11:00 in Berlin, 18:00 in Shanghai


def settings(template, *assignments):
    return load_settings(example(f"{template}.toml"), Overrides(assignments, {}))


def report(site, **state):
    """A plan on generated series, its page, and the page's blocks by section and title."""
    steps = site.horizon.steps
    window = site.window(
        START, steps, generated(site, site.series, START, steps), State.model_validate(state)
    )
    plan = Planner(site).plan_window(window)
    page = plan_page(site, plan, window)
    return (
        plan,
        page,
        {section.title: {block.title: block for block in section.blocks} for section in page.sections},
    )


@pytest.mark.parametrize("width", [1300, 360])
def test_plan_report_draws_every_chart_within_the_screen(cli, visit, tmp_path, width):
    site, path = settings("campus"), tmp_path / "new/report.html"
    generated_frame(site, site.series, START, 24).to_csv(tmp_path / "forecast.csv")
    code, output, _ = cli(
        "plan", example("campus.toml"), "--forecast", tmp_path / "forecast.csv", "--json", "--report", path
    )
    assert code == 0
    tab = visit(path.as_uri(), width)
    text = tab.inner_text("body")
    for expected in (f"{json.loads(output)['cost']['total']:,.2f}", "10 Mar 2026, 11:00", "Demand charge"):
        assert expected in text
    assert set(tab.locator(".ytitle").all_text_contents()) == {
        "kW",
        "% full",
        "EUR/kWh",
        "EUR/t",
        "t CO₂, net",
        "EUR",
    }
    assert tab.evaluate("document.documentElement.scrollWidth") == width
    bars = tab.locator(".plot").first.locator(".trace.bars")
    drawn = bars.count()
    tab.locator(".legend button").first.click()
    assert bars.count() == drawn - 1


def test_demo_writes_its_report_and_ends_with_its_totals(cli, visit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("daemon.commands.demo.DAYS", 1)
    code, output, _ = cli("demo", "--set", "horizon.hours=4")
    assert code == 0
    assert [line.partition(":")[0] for line in output.splitlines()[-3:]] == [
        "Cost",
        "Emissions",
        "Ladder tier",
    ]
    assert "tier 0: 200 CNY/t" in visit((tmp_path / "iesd-demo.html").as_uri()).text_content("main")


def test_names_stay_text(visit, tmp_path):
    name, site = '</script><b>a&amp;b</b> "%{y}" 锅炉', settings("campus", "horizon.hours=4")
    devices = {name if key == "grid" else key: device for key, device in site.devices.items()}
    write(report(site.changed(name=name, currency="<i>€</i>", devices=devices))[1], tmp_path / "report.html")
    tab = visit((tmp_path / "report.html").as_uri())
    assert tab.inner_text("h1") == name
    assert name in tab.locator(".legend button").all_inner_texts()
    assert "<i>€</i>/kWh" in tab.locator(".ytitle").all_text_contents()
    tab.locator(".plot").first.hover()
    tab.wait_for_selector(".hoverlayer .legendtext")
    assert any(text.startswith(name) for text in tab.locator(".hoverlayer .legendtext").all_text_contents())


def test_any_carrier_balances_and_a_device_keeps_its_colour():
    too_small = "devices.chiller.input_max_kw=5", "loads.cooling={ demand_kw = 1200, curtail.max_kw = 20 }"
    plan, page, blocks = report(settings("trigeneration", *too_small))
    assert set(blocks["Balances"]) == {"Electricity", "Heat", "Cooling", "Gas"}
    assert "shortfall" in [trace.name for trace in blocks["Balances"]["Cooling"].traces]
    assert page.warnings == plan.warnings != []
    for chart in blocks["Balances"].values():
        assert sum(trace.values for trace in chart.traces) == approx(np.zeros(24), abs=1e-3)
    charts = [block for section in page.sections[:2] for block in section.blocks]
    pairs = {
        (trace.name, trace.colour) for chart in charts for trace in chart.traces if trace.name in plan.devices
    }
    assert len(pairs) == len(dict(pairs)) == len({colour for _, colour in pairs}) > 5
    (marginal,) = blocks["Prices and marginal costs"]["Cooling"].traces
    assert marginal.values == approx(plan.marginal_cost["cooling"])


def test_position_starts_from_the_ledger_and_again_at_midnight():
    plan, page, blocks = report(settings("park"), carbon={"position_kg": 2500})
    net_t, (trace,) = plan.accounts.carbon["net_kg"] / 1000, blocks["Carbon"]["Position on the ladder"].traces
    assert trace.values == approx([*(2.5 + np.cumsum(net_t[:6])), *np.cumsum(net_t[6:])])
    assert "tier 1, at 240 CNY/t" in [figure.note for figure in page.figures]
    for chart in (block for section in page.sections for block in section.blocks if isinstance(block, Chart)):
        Figure(chart.figure())  # refuses what is not in plotly's schema


def test_bands_lie_where_the_ladder_has_its_tiers():
    site = settings("park", "carbon.ladder.reward_growth=0.1")
    (bottom_t, top_t), bands = tier_bands(site, -5, 11, site.carbon.price_per_t)
    assert (bands[0].low, bands[-1].high) == (bottom_t, top_t)
    assert [band.high for band in bands[:-1]] == [band.low for band in bands[1:]] == [-4, -2, 2, 4, 6, 8]
    assert [int(band.label.split()[2]) for band in bands] == [240, 220, 200, 240, 280, 320, 360]


def test_a_doubled_hour_has_two_places():
    axis = time_axis(1792879200 + 3600 * np.arange(25), ZoneInfo("Europe/Berlin"))
    assert len(set(axis.values)) == 25
    assert axis.values[2:4] == ["Sun 25 Oct 2026 02:00 +0200", "Sun 25 Oct 2026 02:00 +0100"]


def test_long_spans_gaps_and_other_axes_draw(visit, tmp_path):
    year = time_axis(START + 3600 * np.arange(8760), ZoneInfo("UTC"))
    colours = colours_for(map(str, range(60)))
    assert len(set(colours.values())) == 60
    charts = [
        Chart("Year", "kW", year, [Trace("a", np.arange(8760), colours["0"], "line")]),
        Chart("Cases", "EUR", Axis("case", ["1", "2"]), [Trace("a", [1, np.nan], colours["59"])]),
        Chart("Sweep", "EUR", Axis("price", [0.5, 2]), [Trace("a", [3, 4], colours["1"], "line")]),
    ]
    write(Page("Charts", sections=[Section("All", charts)]), tmp_path / "report.html")
    plots = visit((tmp_path / "report.html").as_uri()).locator(".plot")
    assert plots.nth(0).locator("g.xtick").count() == 6
    assert plots.nth(1).locator("g.xtick").all_text_contents() == ["1", "2"]
