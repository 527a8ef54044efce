"""What all feeds share: the HTTP client, the back-off, and failover to a backup feed."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from daemon.feeds.client import Client, FeedError, RateLimit
from daemon.feeds.provider import Span
from daemon.feeds.schedule import FeedSchedule, recorded
from ies_model.errors import InputError
from tests.daemon.feeds import web as replies
from tests.daemon.rig import HOUR, T0

CHARTS, ENTSOE = 'provider = "energy_charts", zone = "DE-LU"', 'provider = "entsoe", zone = "DE-LU"'


def test_a_second_source_is_asked_only_when_the_first_fails_and_spoils_nothing(fed, web):
    rig = fed(CHARTS, ENTSOE)
    first = replies.energy_charts(T0, [100] * 24, HOUR)
    web.answer = lambda asked: first if asked.path == "/price" else replies.entsoe(T0, [200] * 96)
    assert rig.fetch().feed == "f0"
    assert len(web.asked) == 1
    first = 503, "", {}
    assert rig.fetch(T0 + 1)[::2] == ("f1", 48, "")
    assert list(rig.prices().values()) == [0.1] * 24 + [0.2] * 48
    assert {name: bool(result.trouble) for name, result in recorded(rig.settings, rig.database).items()} == {
        "f0": True,
        "f1": False,
    }
    first = replies.energy_charts(T0, [300] * 48, HOUR)
    rig.fetch(T0 + 2)
    assert set(rig.prices().values()) == {0.3}  # the half-hours in between too
    assert list(recorded(rig.settings, rig.database)) == ["f0"]


def test_the_past_keeps_its_forecast_unless_history_is_fetched(fed, web):
    rig = fed(CHARTS)
    web.answer = replies.energy_charts(T0, [100] * 24, HOUR)
    rig.fetch()
    web.answer = replies.energy_charts(T0 - HOUR, [200] * 25, HOUR)
    rig.fetch(T0 + 2 * HOUR + 60)
    assert list(rig.prices().values())[:5] == [0.2, 0.1, 0.1, 0.2, 0.2]
    rig.fetch(T0 + 2 * HOUR + 60, Span(T0, T0 + HOUR))
    assert list(rig.prices().values())[:5] == [0.2, 0.2, 0.1, 0.2, 0.2]


def test_fetch_stores_history_and_says_what_it_did(fed, web, cli):
    rig = fed(CHARTS)
    web.answer = replies.energy_charts(T0, [123] * 48, HOUR)
    span = ("--from", "2024-03-12T00:00Z", "--to", "2024-03-13T00:00Z")
    code, output, errors = cli("fetch", rig.site, *span, "--json", *rig.flags, "--set", "currency=GBP")
    whole = {"series": "price", "stored": 24, "until": "2024-03-13T00:00:00Z", "trouble": None}
    assert (code, json.loads(output), len(rig.prices())) == (0, {"f0": whole}, 24)
    assert "its prices are in EUR and the site's in GBP" in errors
    assert cli("fetch", rig.site, *span[2:], *rig.flags)[0] == cli("fetch", rig.site)[0] == 2


def test_failures_back_off_and_a_success_returns_to_the_hour(fed, web, clock):
    rig = fed(CHARTS)
    web.answer = 500, "", {}
    asked_at = []
    schedule = FeedSchedule(rig.settings, ["f0"], Client())
    for minute in range(181):
        clock.move_to(now := T0 + 60 * minute)
        if minute == 60:
            web.answer = replies.energy_charts(T0, [1] * 48)
        if schedule.is_due(now):
            schedule.run(rig.database, now)
            asked_at.append(minute)
    assert asked_at == [0, 1, 3, 7, 15, 31, 63, 120, 180]
    assert len(web.asked) == len(asked_at)
    assert schedule.is_due(T0)  # the clock was set back


def test_sites_with_the_same_feed_share_one_request(fed, web, clock):
    web.answer = replies.energy_charts(T0, [123] * 48)
    client = Client()
    rigs = [fed(CHARTS), fed(f"{CHARTS}, scale = 2"), fed(CHARTS.replace("DE-LU", "FR"))]
    with ThreadPoolExecutor(3) as threads:
        list(threads.map(lambda rig: rig.fetch(client=client), rigs))
    assert sorted(request.query["bzn"] for request in web.asked) == ["DE-LU", "FR"]
    assert [rig.prices()[T0] for rig in rigs] == [0.123, 0.246, 0.123]


def test_a_rate_limit_is_kept_before_the_provider_must_say_so(web):
    client, limits = Client(), (RateLimit(2, 3600),)
    for page in range(2):
        client.get(f"{web.url}/{page}", {}, 5, limits)
    with pytest.raises(FeedError, match="rate limit"):
        client.get(f"{web.url}/2", {}, 5, limits)
    assert len(web.asked) == 2


def test_a_reply_that_drips_is_given_up(web):
    web.answer = lambda _: (time.sleep(0.02) or " " for _ in range(2000))
    with pytest.raises(FeedError, match=r"within 0\.3 s"):
        Client().get(web.url, {}, 0.3, ())


@pytest.mark.parametrize(
    ("assignments", "message"),
    [
        ([f'feeds.a={{ series = "prize", {CHARTS} }}'], "feeds.a.series: nothing uses this series"),
        ([f'feeds.a={{ series = "price", {CHARTS} }}', "series.price.forecast=builtin"], "would not be read"),
        ([f'feeds.a={{ series = "price", {CHARTS} }}', "devices.grid.price.scale=0.001"], "per kWh already"),
        (['feeds.a={ series = "price", provider = "entsoe", zone = "XX" }'], "EIC code"),
        (['feeds.a={ series = "price", provider = "gb_carbon", url = "ftp://x" }'], "write it like"),
    ],
)
def test_a_feed_that_cannot_work_is_refused(make_rig, assignments, message):
    with pytest.raises(InputError, match=message):
        make_rig(*assignments)
