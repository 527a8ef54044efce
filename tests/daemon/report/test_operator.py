"""The operator's page and the downloads of a site that is small enough to check by hand."""

import csv
import json
import urllib.request
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest
import time_machine

from daemon.service.fleet import Fleet
from daemon.service.metrics import Metrics
from daemon.service.routes import respond
from daemon.service.web import serving
from daemon.settings.site_file import Overrides
from daemon.solving.job import solve_here
from tests.daemon.feeds.web import Web
from tests.daemon.rig import HOUR, T0, failing
from tests.support import free_port

pytestmark = pytest.mark.slow
NOW = T0 + HOUR  # 02:00 in Berlin
PLAIN = ("carbon.price_per_t=0", "devices.chp.min_up_hours=1")


@pytest.fixture
def site(make_rig):
    """Makes a service with one metered hour behind it. Power costs 0.02 until 04:00, and then 0.30."""
    with ExitStack() as opened, time_machine.travel(NOW + 60) as clock:

        def make(*assignments):
            rig = make_rig(*PLAIN, f"service.port={free_port()}", *assignments)
            rig.steady(price=0.3)
            rig.series(T0, price=[0.02, 0.02, 0.03])
            rig.ready()
            rig.journal.close()
            workers = SimpleNamespace(solve=solve_here, close=lambda: None)
            fleet = opened.enter_context(
                closing(Fleet([rig.site], Overrides(rig.assignments, {}), lambda _: workers))
            )
            rig.fleet, rig.runner, rig.clock = fleet, fleet.runners[rig.site], clock
            rig.url, metrics = f"http://127.0.0.1:{fleet.service.port}/", Metrics(fleet)
            rig.get = lambda path: respond(fleet, metrics, path)[::2]
            opened.enter_context(serving(fleet, metrics))
            rig.runner.run_cycle(T0)
            rig.meter(T0, grid=200, gas=150)
            rig.report(NOW, "battery", soc=0.725)
            rig.runner.run_cycle(NOW)
            return rig

        yield make


def rows(tab, title):
    """The table of the section with this title: each row's other cells, by its first."""
    section = tab.locator("section", has=tab.get_by_role("heading", name=title, exact=True))
    cells = [row.replace("\xa0", " ").split("\t") for row in section.locator("tbody tr").all_inner_texts()]
    return {first: rest for first, *rest in cells}


@pytest.mark.parametrize("width", [1300, 360])
def test_a_running_site_leads_with_now_next_and_why(site, visit, width):
    rig = site()
    rig.report(NOW + 30, "boiler", heat_kw=148)
    rig.report(NOW + 30, "chp", on=0, power_kw=0)
    tab = visit(rig.url, width)
    now = rows(tab, "Now")
    assert now["boiler"] == ["heat 150 kW", "heat 148 kW", "following"]
    assert now["chp"] == ["off", "off", "following"]
    assert now["battery"][1:] == ["72% full", "unknown"]
    # 2.5 kWh of gas at 0.05, less one of heat that the boiler need not make.
    assert rows(tab, "Next")["chp starts 04:00"] == [
        "A kWh of electricity is then worth 0.300 EUR, and it makes one for about 0.075 EUR, net of its heat."
    ]
    assert tab.locator(".banner").count() == tab.locator(".banner.quiet").count() == 1
    assert tab.locator("article[data-key=Heat] .flows text").all_text_contents() == [
        "boiler",
        "148 kW",
        "load",
        "150 kW",
    ]
    assert tab.locator("h2").all_inner_texts()[:5] == [
        "Now",
        "Next",
        "Flows",
        "The last day and the day ahead",
        "The month so far",
    ]
    assert tab.locator(".lead table").first.bounding_box()["y"] < 400
    assert tab.evaluate(
        "[...document.querySelectorAll('html, .lead .scrolls')].every(e => e.scrollWidth <= e.clientWidth)"
    )
    grid = tab.evaluate("document.querySelector('.plot').data.find(trace => trace.name == 'grid').y")
    assert grid[22:24] == [None, 200]
    assert grid[24] >= 200
    # 200 kWh at 0.02 and 150 at 0.05; 100 kg and 30 kg.
    assert tab.locator(".figures b").all_inner_texts()[:2] == ["12", "0.13"]
    assert not {"Position", "Demand response", "Demand charge", "Feeds and links"} & {
        *tab.locator("h2, h3").all_inner_texts()
    }


def test_a_failing_site_says_all_that_is_wrong_at_the_top(site, visit, cli):
    feed = 'provider = "energy_charts", zone = "DE-LU", series = "price"'
    link = f'protocol = "modbus", host = "127.0.0.1", port = {free_port()}'
    with Web((503, "away", {})) as web:
        rig = site(
            f'feeds.spot={{ {feed}, url = "{web.url}" }}',
            f"links.plc={{ {link}, read.chp.on.address = 1 }}",
        )
        rig.runner.feeds.fetch_if_due("spot")
        assert cli("fetch", rig.site, *rig.flags)[0] == 1
    rig.fleet.workers.solve = failing
    rig.report(NOW + 30, "boiler", in_service=0)
    cli("hold", rig.site, "battery", "off", "--until", "2024-03-12T09:00", *rig.flags)
    rig.runner.apply_operator_overrides()
    tab = visit(rig.url, 360)
    assert tab.locator("p.notice b").all_inner_texts() == [
        "Link plc is down.",
        "The heat load cannot be met.",
        "boiler has tripped.",
        "On the rule-based fallback.",
        "Feed spot failed.",
        "The plan below is old.",
        "Override: battery is held off",
    ]
    assert (rows(tab, "Now")["boiler"][-1], rows(tab, "Next")) == ("tripped", {})
    assert b'iesd_feed_ok{feed="spot",site="small"} 0.0' in rig.get("/metrics")[1]
    code, output, _ = cli("check", rig.site, "--strict", *rig.flags)
    assert code == 1
    assert "feed_failed: spot" in output
    assert "link_down: plc" in output


def test_a_refresh_is_small_and_keeps_zoom_scroll_and_hidden_traces(site, visit):
    rig = site("horizon.hours=24")
    tab = visit(rig.url)
    tab.locator(".legend button").first.click()
    tab.locator(".plot").first.scroll_into_view_if_needed()
    box = tab.locator(".plot").first.bounding_box()
    tab.mouse.move(box["x"] + 200, box["y"] + 100)
    tab.mouse.down()
    tab.mouse.move(box["x"] + 400, box["y"] + 100, steps=3)
    tab.mouse.up()
    view = """() => {
        const plot = document.querySelector('.plot');
        return [plot.layout.xaxis.range, plot.data[0].visible, Math.round(plot.getBoundingClientRect().top)];
    }"""
    before = tab.evaluate(view)
    assert (before[0][0] > 0, before[1]) == (True, False)
    rig.report(NOW + 30, "boiler", heat_kw=123)
    requests = []
    tab.on("request", lambda request: requests.append(request.url))
    tab.evaluate("refresh()")
    assert rows(tab, "Now")["boiler"][1] == "heat 123 kW"
    assert (tab.evaluate(view), requests) == (before, [rig.url])
    assert len(rig.get("/")[1]) < 200_000
    assert "immutable" in tab.request.get(f"{rig.url}plotly.js").headers["cache-control"]


def test_next_leaves_out_what_only_the_end_of_the_horizon_causes(site):
    """The dear boiler runs only in the last step, to fill the tank to `soc_final`."""
    tank = "type='storage', carrier='heat', capacity_kwh=200, charge_max_kw=200, discharge_max_kw=200"
    rig = site(f"devices.tank={{ {tank}, loss_per_hour=0.01, soc_final=0.9 }}", "devices.chp.in_service=0")
    rig.series(NOW, heat=[0] * 6)
    rig.report(NOW, "tank", soc=0.5)
    heat_kw = rig.runner.run_cycle(NOW).decision.plan.devices["boiler"]["heat_kw"]
    assert (heat_kw > 1).tolist() == [False] * 5 + [True]
    page = rig.get("/")[1].decode()
    assert ("boiler starts" in page, "tank charges" in page, "battery discharges" in page) == (
        False,
        False,
        True,
    )


def test_an_earlier_day_shows_what_was_booked_and_what_happened(site, cli):
    rig = site()
    cli(
        "hold",
        rig.site,
        "battery",
        "off",
        "--until",
        "2024-03-13",
        "--reason",
        "<i>new cells</i>",
        *rig.flags,
    )
    page = rig.get("/?day=2024-03-12")[1].decode()
    for expected in ("Tuesday 12 March 2024", "<b>12</b> EUR", "<h3>Electricity", "&lt;i&gt;new cells"):
        assert expected in page
    assert b"Nothing is stored" in rig.get("/?day=2024-03-10")[1]
    assert rig.get("/?day=yesterday")[0] == 400


def test_unmet_load_leads_the_page_and_one_wrong_clock_is_one_alarm(site):
    rig = site()
    rig.series(NOW, heat=[880] * 6)
    rig.report(NOW + HOUR, "battery", soc=0.7)
    rig.report(NOW + HOUR, "chp", on=1)
    rig.runner.run_cycle(NOW + 60)
    alarms = json.loads(rig.get("/alarms.json")[1])["alarms"]
    assert [alarm["code"] for alarm in alarms] == ["shortfall", "clock_ahead"]
    first = rig.get("/")[1].decode().split('class="banner ')[1]
    assert first.startswith("critical")
    assert "The heat load cannot be met." in first
    assert b"optimal plan" not in rig.get("/")[1]


def test_a_standby_says_so(site):
    rig = site()
    rig.runner._coordination.lease._has_rival = True
    assert rig.runner.is_standby()
    assert b"This service stands by." in rig.get("/")[1]
    assert json.loads(rig.get("/alarms.json")[1]) == {"site": "small", "standby": True, "alarms": []}


def test_an_advisory_site_shows_advice_and_serves_no_setpoint(site, visit):
    rig = site("advisory=true")
    tab = visit(rig.url)
    assert "Advisory mode." in tab.locator("p.notice b").all_inner_texts()
    assert rows(tab, "Now")["boiler"] == ["heat 150 kW", "no reading", "not controlled"]
    assert json.loads(rig.get("/setpoints.json")[1]) == {"site": "small", "advisory": True, "setpoints": {}}


def test_the_page_stands_while_the_database_is_down(site):
    rig = site()
    rig.fleet._overrides = Overrides(
        [*rig.assignments, f"store.url=http://127.0.0.1:{free_port()}", "store.retries=0"], {}
    )
    rig.fleet.reload()
    rig.runner.run_cycle(NOW + 60)
    status, body = rig.get("/")
    assert (status, b"The database cannot be " in body, b"heat 150" in body) == (200, True, True)


def test_the_downloads_agree_and_expired_setpoints_are_not_served(site):
    rig = site()
    plan, table = (
        json.loads(rig.get("/plan.json")[1]),
        list(csv.DictReader(rig.get("/plan.csv")[1].decode().splitlines())),
    )
    assert [float(row["chp.on"]) for row in table] == plan["devices"]["chp"]["on"] == [0, 0, 1, 1, 1, 1]
    assert table[0]["time"] == plan["time"][0] == plan["planned_at"] == "2024-03-12T01:00:00Z"
    boiler = json.loads(rig.get("/setpoints.json")[1])["setpoints"]["boiler"]
    assert boiler == {
        "time": NOW,
        "heat_kw": pytest.approx(150),
        "valid_until": NOW + HOUR,
        "source": "optimal",
    }
    rig.clock.move_to(NOW + HOUR)
    assert json.loads(rig.get("/setpoints.json")[1])["setpoints"] == {}
    assert rig.get("/plan.json?site=other")[0] == 404
    with pytest.raises(urllib.error.HTTPError, match="501"):
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{rig.url}setpoints.json", b"{}")


def test_a_unit_without_a_setpoint_shows_as_under_local_control(site, visit):
    rig = site("devices.boiler.min_up_hours=1")  # so it switches, but it reports no status
    assert rows(visit(rig.url), "Now")["boiler"] == ["none", "no reading", "local control"]
