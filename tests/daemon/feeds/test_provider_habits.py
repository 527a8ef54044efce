"""Each feed against a server with a habit that is reported of the real one."""

import re
import time
from types import SimpleNamespace

import pytest
from pytest import approx

from daemon.feeds.client import Client, Reply
from daemon.feeds.provider import Span
from daemon.feeds.schedule import fetch_chain
from tests.daemon.feeds import web as replies
from tests.daemon.feeds.test_providers import CASES, DAY, GENERIC, WEATHER
from tests.daemon.feeds.web import HALF_HOUR, stamp
from tests.daemon.rig import HOUR, T0, at

CHARTS = CASES["energy_charts"].keys
YEAR = Span(T0 - 365 * DAY, T0)
NEW_YEAR = at("2025-01-01T00:00Z")


def carbon_by_year(asked):
    """The slots that end between the two times of the path, and in the year of the first."""
    start, end = (at(text) for text in re.findall(r"\d{4}-[\d:T-]+Z", asked.path))
    ends = [time for time in range(start, end + 1, HALF_HOUR) if stamp(time)[:4] == stamp(start)[:4]]
    return replies.gb_carbon(start - HALF_HOUR, [80] * len(ends))


@pytest.mark.parametrize("hours", [-60, -12, 0, 12, 36])
def test_gb_carbon_is_whole_around_new_year(fed, web, hours):
    web.answer = carbon_by_year
    assert not fed('provider = "gb_carbon"').fetch(now=NEW_YEAR + hours * HOUR).trouble


@pytest.mark.parametrize(("first_day", "last_day"), [(-4, 20), (-13, 5), (-3, 0), (0, 2)])
def test_gb_carbons_history_has_no_hole_at_new_year(fed, web, first_day, last_day):
    web.answer = carbon_by_year
    rig, span = fed('provider = "gb_carbon"'), Span(NEW_YEAR + first_day * DAY, NEW_YEAR + last_day * DAY)
    assert not rig.fetch(now=span.end, history=span).trouble
    assert list(rig.prices()) == list(range(*span, HALF_HOUR))


def test_entsoe_history_with_two_series_a_day_is_whole(fed, web):
    def answer(asked):
        start, end = (at(f"{asked.query[k][:8]}T{asked.query[k][8:]}Z") for k in ("periodStart", "periodEnd"))
        if "offset" not in asked.query and 2 * (end - start) > 100 * DAY:
            return 400, replies.acknowledgement("The number of instances exceeds the allowed maximum"), {}
        start += int(asked.query.get("offset", 0)) * DAY // 2
        return replies.entsoe(start, [50] * min((end - start) // HALF_HOUR, 2400), per_series=24)

    web.answer = answer
    result = fed(CASES["entsoe"].keys).fetch(history=Span(T0 - 91 * DAY, T0))
    assert (result.trouble, result.stored) == ("", 91 * 48)
    assert {asked.query["offset"] for asked in web.asked} == {"0"}


def test_an_entsoe_point_with_no_price_is_a_hole(fed, web):
    reply = replies.entsoe(T0, [10, 77, None, 40], "A03")
    web.answer = reply.replace("<price.amount>77</price.amount>", "")
    rig = fed(CASES["entsoe"].keys)
    assert "no value from 2024-03-12T00:30" in rig.fetch().trouble
    assert rig.prices() == {T0: 0.01, T0 + 3 * HALF_HOUR: 0.04}


def test_of_two_currencies_entsoe_gives_euros(fed, web):
    zloty = re.search("(?s)<TimeSeries>.*</TimeSeries>", replies.entsoe(T0, [430] * 48))[0]
    reply = replies.entsoe(T0, [100] * 48)
    web.answer = reply.replace("<TimeSeries>", zloty.replace("EUR", "PLN") + "<TimeSeries>")
    rig = fed(CASES["entsoe"].keys)
    assert not rig.fetch().trouble
    assert set(rig.prices().values()) == {0.1}


def daily_prices(asked):
    start, end = (at(f"{asked.query[key]}T00:00Z") for key in ("start", "end"))
    return replies.energy_charts(start, [100] * ((end - start) // DAY + 1), DAY)


def limited(requests, headers):
    """A server that answers so many requests a minute. It lists the times of the others in `refused`."""
    answered = []

    def answer(asked):
        if sum(time.time() - earlier < 60 for earlier in answered) >= requests:
            answer.refused.append(time.time())
            return 429, "", headers
        answered.append(time.time())
        return daily_prices(asked)

    answer.refused = []
    return answer


def test_a_year_from_energy_charts_keeps_to_two_requests_a_minute(fed, web, clock):
    web.answer = limited(2, {})
    result = fed(CHARTS).fetch(history=YEAR)
    assert (result.trouble, result.stored, web.answer.refused) == ("", 365, [])


def test_a_fleet_with_five_zones_asks_once_for_each(fed, web, clock):
    web.answer, client = limited(2, {}), Client()
    rigs = [fed(CHARTS.replace("DE-LU", zone)) for zone in ("AT", "BE", "FR", "NL", "PL")]
    assert not any(rig.fetch(client=client).trouble for rig in rigs * 3)
    assert len(web.asked) == 5


@pytest.mark.parametrize("headers", [{"Retry-After": "90"}, {"Retry-After": "20"}, {}])
def test_history_waits_out_a_refusal(fed, web, clock, cli, headers):
    web.answer = limited(1, headers)
    rig = fed(CHARTS)
    code, _, errors = cli("fetch", rig.site, "--from", stamp(YEAR.start), "--to", stamp(T0), *rig.flags)
    assert (code, len(rig.prices())) == (0, 365)
    assert web.answer.refused
    assert "s for the rate limit of 127.0.0.1" in errors


@pytest.mark.parametrize("refusal", [(429, "", {"Retry-After": "7200"}), (429, "", {}), (500, "", {})])
def test_history_resumes_where_it_stopped_and_only_once(fed, web, clock, refusal):
    web.answer = lambda asked: daily_prices(asked) if len(web.asked) <= 2 else refusal
    rig = fed(CHARTS)
    stopped = rig.fetch(history=YEAR, client=Client(announce_wait=print))
    assert (bool(stopped.trouble), len(rig.prices())) == (True, 180)
    assert "resumes at 2023-09-09" in stopped.note
    web.answer = daily_prices
    resumed = rig.fetch(T0 + 1, YEAR)
    assert (resumed.trouble, resumed.stored, len(rig.prices())) == ("", 185, 365)
    assert rig.fetch(T0 + 2, YEAR).stored == 365


def test_history_starts_anew_once_the_feed_is_changed(fed, web, clock):
    web.answer = lambda asked: (500, "", {}) if len(web.asked) == 2 else daily_prices(asked)
    rig = fed(CHARTS)
    assert rig.fetch(history=YEAR).stored == 90
    fetch_chain(fed(f"{CHARTS}, scale = 2").settings, ["f0"], rig.database, Client(), T0 + 1, YEAR)
    assert list(rig.prices().values()) == [0.2] * 365


def test_energy_charts_may_spell_its_unit_out(fed, web):
    web.answer = replies.energy_charts(T0, [123] * 48) | {"unit": "EUR / megawatt_hour"}
    rig = fed(CHARTS)
    assert not rig.fetch().trouble
    assert set(rig.prices().values()) == {0.123}


def test_history_older_than_open_meteo_keeps_gives_the_days_that_it_has(fed, web):
    def answer(asked):
        start, end = (at(f"{asked.query[key]}T00:00Z") for key in ("start_date", "end_date"))
        if start < T0 - 93 * DAY:
            reason = "Parameter 'start_date' is out of allowed range from 2023-12-10 to 2024-03-27"
            return 400, {"error": True, "reason": reason}, {}
        return replies.open_meteo(start, [5] * ((end + DAY - start) // HALF_HOUR))

    web.answer = answer
    result = fed(WEATHER).fetch(history=YEAR)
    assert result.stored == 93 * 48
    assert "no value from 2023-03-13" in result.trouble
    assert "nothing before 2023-12-10; for that, set url" in result.note


@pytest.mark.parametrize(
    ("host", "path"), [("archive-api", "/v1/archive"), ("historical-forecast-api", "/v1/forecast")]
)
def test_each_of_open_meteos_archives_gets_its_path(fed, host, path):
    urls = []
    offline = SimpleNamespace(get=lambda url, *_: urls.append(url) or Reply(404, b""))
    fed(f'{WEATHER}, url = "https://{host}.example"').fetch(client=offline)
    assert [url.partition("?")[0] for url in urls] == [f"https://{host}.example{path}"]


def test_a_temperature_is_the_mean_of_its_interval(fed, web):
    web.answer = replies.open_meteo(T0, [10, 12, 18])
    rig = fed(WEATHER)
    rig.fetch()
    assert list(rig.prices().values()) == [11, 15, 18]


@pytest.mark.parametrize("digits", ["202403120000", "2024031200"])
def test_a_date_in_digits_is_not_taken_for_unix_time(fed, web, digits):
    web.answer = {"rows": [{"at": digits, "price": 1}]}
    rig = fed(GENERIC)
    assert "set time_format" in rig.fetch().trouble
    assert not rig.prices()


def test_a_tariff_with_a_night_rate_is_to_be_written_as_bands(fed, web):
    web.answer = lambda asked: replies.octopus(T0, [] if "standard" in asked.path else [7])
    assert "write the two rates as price.bands" in fed(CASES["octopus"].keys).fetch().trouble


@pytest.mark.parametrize("name", ["energy_charts", "entsoe", "octopus", "gb_carbon", "generic"])
def test_a_day_of_zeros_is_a_hole_with_a_warning(fed, web, name):
    web.answer = CASES[name].reply(T0, [123] * 10 + [0] * 16 + [123] * 22 + [0] * 46)
    rig = fed(CASES[name].keys)
    result = rig.fetch()
    assert list(rig.prices()) == list(range(T0, T0 + DAY, HALF_HOUR))  # with eight hours of true zeros
    assert "only zeros from 2024-03-13T00:00" in result.note
    assert not result.trouble
    assert "short" in rig.fetch(now=T0 + 20 * HOUR).trouble  # by then, tomorrow is due


def test_a_surcharge_that_is_mostly_zero_keeps_its_zeros(fed, web):
    web.answer = replies.generic(T0, [0] * 32 + [5] * 8 + [0] * 56)
    assert fed(GENERIC).fetch().stored == 96


@pytest.fixture
def sun(make_rig, web):
    """Fetches two days of a PV forecast with these powers by hour. Gives the trouble and the values."""

    def fetch(powers):
        rows = [{"at": stamp(T0 + hour * HOUR), "price": power} for hour, power in powers.items()]
        web.answer = {"rows": rows}
        rig = make_rig(
            'devices.roof={ type = "renewable", available_kw = { series = "sun" } }',
            "timezone=UTC",
            f'feeds.f={{ series = "sun", url = "{web.url}", {GENERIC} }}',
        )
        days = Span(T0, T0 + 2 * DAY)
        (result,) = fetch_chain(rig.settings, ["f"], rig.database, Client(), days.end, days)
        stored = rig.stored("forecast", "value", series="sun")
        return result.trouble, {(time - T0) / HOUR: power for time, power in stored.items()}

    return fetch


def daylight(day):
    return {
        24 * day + hour: power
        for hour, power in ({6.75: 0, 15.5: 0} | dict.fromkeys(range(7, 16), 9)).items()
    }


def test_the_nights_of_a_daylight_forecast_are_zero(sun):
    trouble, stored = sun(daylight(0) | daylight(1))
    assert not trouble
    assert stored == approx(dict.fromkeys(range(48), 0) | daylight(0) | daylight(1))


@pytest.mark.parametrize(
    ("powers", "hole"),
    [(daylight(0) | daylight(2), 36), (dict.fromkeys([*range(7), *range(18, 48)], 0), 12)],
    ids=["a day is missing", "the daytime is missing"],
)
def test_no_daylight_is_filled_with_zeros(sun, powers, hole):
    trouble, stored = sun(powers)
    assert "short" in trouble
    assert hole not in stored
