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
from daemon.service.web import respond, serving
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
    assert tab.locator("h2").all_inner_texts()[:4] == [
        "Now",
        "Next",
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
        "Fallback to the safe rule.",
        "Link plc is in trouble.",
        "Feed spot failed.",
        "battery is held off",
        "The plan below is old.",
    ]
    assert (rows(tab, "Now")["boiler"][-1], rows(tab, "Next")) == ("tripped", {})
    assert b'iesd_feed_ok{feed="spot",site="small"} 0.0' in rig.get("/metrics")[1]
    code, output, _ = cli("check", rig.site, "--strict", *rig.flags)
    assert code == 1
    assert "feed_failed: spot" in output
    assert "link_down: plc" in output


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
    assert (status, b"The store cannot be read." in body, b"heat 150" in body) == (200, True, True)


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
    assert rows(visit(rig.url), "Now")["boiler"] == ["nothing", "no reading", "local control"]
