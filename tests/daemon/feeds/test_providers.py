"""Each provider against replies that are complete, empty, paged, late, rate-limited and failing."""

import threading
from collections import namedtuple

import pytest
import time_machine
from pytest import approx

from daemon.feeds.client import Client
from daemon.feeds.provider import Span
from tests.daemon.feeds import web as replies
from tests.daemon.feeds.web import HALF_HOUR, stamp
from tests.daemon.rig import HOUR, T0, at
from tests.support import PATIENCE_S

DAY, TOKEN = 24 * HOUR, "s3cret/+token"
# A feed's TOML keys, the maker of its replies, what 123 in a reply is stored as, and the path it requests.
ProviderCase = namedtuple("ProviderCase", "keys reply of_123 path")
GENERIC = 'provider = "generic", times = "rows[*].at", values = "rows[*].price", next = "more"'
WEATHER = 'provider = "open_meteo", latitude = 50, longitude = 10'
CASES = {
    "energy_charts": ProviderCase(
        'provider = "energy_charts", zone = "DE-LU"', replies.energy_charts, 0.123, "/price"
    ),
    "entsoe": ProviderCase(
        f'provider = "entsoe", zone = "DE-LU", token = "{TOKEN}"', replies.entsoe, 0.123, "/api"
    ),
    "octopus": ProviderCase(
        'provider = "octopus", product = "P", region = "C"',
        replies.octopus,
        1.23,
        "/v1/products/P/electricity-tariffs/E-1R-P-C/standard-unit-rates/",
    ),
    "open_meteo": ProviderCase(f'{WEATHER}, token = "{TOKEN}"', replies.open_meteo, 123, "/v1/forecast"),
    "gb_carbon": ProviderCase(
        'provider = "gb_carbon"', replies.gb_carbon, 0.123, "/intensity/2024-03-11T00:00Z/2024-03-15T00:00Z"
    ),
    "generic": ProviderCase(f'{GENERIC}, ahead_hours = 12, token = "{TOKEN}"', replies.generic, 123, "/"),
}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


@pytest.fixture
def site(fed, web, case):
    """A site that has already fetched a day of good values, which `good` holds."""
    web.answer = case.reply(T0, [123] * 48)
    rig = fed(case.keys)
    assert not rig.fetch().trouble
    rig.good = rig.prices()
    return rig


def test_a_complete_reply_is_stored_in_our_units_and_replaces_the_last(site, web, case):
    assert site.good == approx(dict.fromkeys(range(T0, T0 + DAY, HALF_HOUR), case.of_123))
    assert [request.path for request in web.asked] == [case.path]
    web.answer = case.reply(T0, [-246] * 48)
    assert site.fetch()[2:5] == (48, T0 + DAY, "")
    assert list(site.prices().values()) == approx([-2 * case.of_123] * 48)


def test_an_empty_reply_changes_nothing(site, web, case):
    for values in ([], [None] * 48):
        web.answer = case.reply(T0, values)
        assert site.fetch().trouble == "the reply has no values"
    assert site.prices() == site.good


def test_a_short_or_late_reply_only_fills_what_is_missing(site, web, case):
    web.answer = case.reply(T0, [7] * 10 + [None] + [7] * 37)
    assert "no value from 2024-03-12T05:00" in site.fetch().trouble
    assert site.prices() == site.good
    web.answer = case.reply(T0, [9] * 48 + [0] * 2)
    late = site.fetch(now=T0 + 20 * HOUR)  # by the evening tomorrow is due
    assert "short: it ends at 2024-03-13T01:00" in late.trouble
    assert site.prices() == site.good | {T0 + DAY: 0, T0 + DAY + HALF_HOUR: 0}


def test_a_reply_that_does_not_come_is_given_up(fed, web, case):
    done = threading.Event()
    web.answer = lambda _: done.wait(PATIENCE_S) and ""
    assert "has not answered within 0.1 s" in fed(f"{case.keys}, timeout_s = 0.1").fetch().trouble
    done.set()


def test_a_limited_provider_is_left_alone_for_as_long_as_it_asks(site, web, case):
    client = Client()
    web.answer = 429, "", {"Retry-After": "300"}
    with time_machine.travel(T0, tick=False) as clock:
        assert "answers 429" in site.fetch(client=client).trouble
        clock.shift(299)
        web.answer = case.reply(T0, [123] * 48)
        assert "no requests until 2024-03-12T00:05" in site.fetch(client=client).trouble
        assert len(web.asked) == 2
        clock.shift(2)
        assert not site.fetch(client=client).trouble


def test_a_failing_provider_changes_nothing_and_its_echo_shows_no_token(site, web, case):
    whole = web.answer if isinstance(web.answer, str) else replies.json.dumps(web.answer)
    failures = {
        "answers 503 down": (503, "<h1>down</h1>", {}),
        "answers 401": lambda asked: (401, f"{asked.query} {asked.headers['Authorization']}", {}),
        "cannot be read": "<html>Maintenance</html>",
        "cannot be read: ": whole[: len(whole) // 2],
        "broke off": (200, whole, {"Content-Length": str(len(whole) + 1)}),
        "redirects": (302, "", {"Location": f"{web.url}/elsewhere"}),
    }
    for message, answer in failures.items():
        web.answer = answer
        trouble = site.fetch().trouble
        assert message in trouble
        assert "s3cret" not in trouble
    assert len(web.asked) == 1 + len(failures)
    assert site.prices() == site.good


@pytest.mark.parametrize(
    ("name", "key", "requests"),
    [
        ("energy_charts", "start", 2),
        ("open_meteo", "start_date", 2),
        ("entsoe", "periodStart", 4),
        ("gb_carbon", "", 9),  # one more at New Year
    ],
)
def test_history_is_asked_for_in_parts(fed, web, name, key, requests):
    def answer(asked):
        text = asked.query[key] if key else asked.path.split("/")[2]
        if text.isdigit():
            text = f"{text[:8]}T{text[8:]}Z"
        elif "T" not in text:
            text = f"{text}T00:00Z"
        return CASES[name].reply(at(text), [123] * 48 * (90 if key else 13))

    web.answer = answer
    rig = fed(CASES[name].keys)
    assert not rig.fetch(history=Span(T0 - 100 * DAY, T0)).trouble
    assert list(rig.prices()) == list(range(T0 - 100 * DAY, T0, HALF_HOUR))
    assert len(web.asked) == requests


@pytest.mark.parametrize("name", ["entsoe", "octopus", "generic"])
def test_pages_are_followed_and_count_only_together(fed, web, name):
    first = {
        "entsoe": replies.entsoe(T0, [123] * 100, per_series=1),
        "octopus": replies.octopus(T0, [123] * 100, f"{web.url}/not-asked?page=2"),
        "generic": replies.generic(T0, [123] * 100, "?page=2"),
    }[name]
    rig = fed(CASES[name].keys)
    second = 500, "", {}
    web.answer = lambda asked: (
        second if "page" in asked.query or asked.query.get("offset") == "100" else first
    )
    assert "500" in rig.fetch().trouble
    assert not rig.prices()
    second = CASES[name].reply(T0 + 50 * HOUR, [123] * 20)
    assert rig.fetch().stored == len(rig.prices()) == 120
    assert {request.path for request in web.asked} == {CASES[name].path}


def test_entsoe_repeats_a_price_only_on_its_curve_and_tells_its_reasons(fed, web):
    rig = fed(CASES["entsoe"].keys)
    web.answer = replies.entsoe(T0, [10, None, 30, None], "A03")
    rig.fetch()
    assert list(rig.prices().values()) == [0.01, 0.01, 0.03, 0.03]
    assert web.asked[0].query.items() >= {("securityToken", TOKEN), ("in_Domain", "10Y1001A1001A82H")}
    web.answer = replies.acknowledgement("No matching data found for Data item")
    assert rig.fetch().trouble == "the reply has no values"
    web.answer = 401, replies.acknowledgement("Unauthorized"), {}
    assert rig.fetch().trouble.endswith("answers 401 Unauthorized")


def test_a_price_of_unknown_unit_is_refused(fed, web):
    web.answer = replies.energy_charts(T0, [123] * 48) | {"unit": "No Unit"}
    assert "'No Unit'" in fed(CASES["energy_charts"].keys).fetch().trouble


def test_a_standing_octopus_rate_is_spread_for_our_way_of_paying(fed, web):
    rate = {"valid_from": "2024-01-01T00:00Z", "valid_to": None}
    rows = [("DIRECT_DEBIT", 21), ("NON_DIRECT_DEBIT", 22)]
    web.answer = {
        "next": None,
        "results": [rate | {"payment_method": how, "value_inc_vat": p} for how, p in rows],
    }
    rig = fed(f"{CASES['octopus'].keys}, vat = true")
    rig.fetch()
    assert rig.prices() == dict.fromkeys(range(T0 - DAY, T0 + 3 * DAY, HALF_HOUR), 0.21)


def test_irradiance_on_a_plane_is_moved_to_its_start_and_scaled(fed, web):
    web.answer = replies.open_meteo(T0, [0, 400, 800], "global_tilted_irradiance", "W/m²")
    rig = fed(f'{WEATHER}, variable = "irradiance", tilt = 30, azimuth = -90, scale = 0.25')
    rig.fetch()
    assert rig.prices() == {T0 - HALF_HOUR: 0, T0: 100, T0 + HALF_HOUR: 200}
    assert web.asked[0].query.items() >= {("tilt", "30.0"), ("azimuth", "-90.0"), ("timezone", "GMT")}


def test_a_postcode_gives_its_regions_carbon(fed, web):
    web.answer = {"data": replies.gb_carbon(T0, [80] * 48)}
    rig = fed('provider = "gb_carbon", postcode = "RG10 9NY"')
    assert not rig.fetch().trouble
    assert web.asked[0].path.endswith("/postcode/RG10")
    assert (rig.prices()[T0], rig.prices("actual")) == (0.08, {})


def test_a_csv_in_local_time_is_read_across_autumns_hour(fed, web):
    web.answer = "Zeit;Preis\n" + "".join(
        f"27.10.2024 0{hour}:00;{n},5\n" for n, hour in enumerate([1, 2, 2, 3])
    )
    keys = f"""provider = "generic", url = "{web.url}/p?from={{start_date}}&key={{token}}", token = "{TOKEN}",
        format = "csv", times = "Zeit", values = "Preis", delimiter = ";", decimal = ",", stamps = "end",
        time_format = "%d.%m.%Y %H:%M\"""".replace("\n", "")
    assert "set the feed's timezone" in fed(keys).fetch().trouble
    rig = fed(f'{keys}, timezone = "Europe/Berlin"')
    rig.fetch()
    assert rig.prices() == {at("2024-10-26T22:00Z") + HOUR * n: n + 0.5 for n in range(4)}
    assert web.asked[0].query == {"from": "2024-03-11", "key": TOKEN}


def test_json_that_is_ambiguous_or_leads_elsewhere_is_refused(fed, web):
    rig = fed(GENERIC)
    web.answer = {"rows": [{"at": 1000 * T0, "price": 1}, {"at": stamp(T0), "price": 2}]}
    assert "two values" in rig.fetch().trouble
    with replies.Web() as other:
        web.answer = replies.generic(T0, [1], other.url)
        assert "another server" in rig.fetch().trouble
    assert not other.asked
    assert not rig.prices()
