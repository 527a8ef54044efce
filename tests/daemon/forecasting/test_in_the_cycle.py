"""Built-in forecasts in the real cycle."""

import numpy as np
import pytest

from daemon.database.base import DatabaseError
from tests.daemon.rig import HOUR, T0, codes, on_influx

BUILTIN = "series.heat.forecast=builtin"


def wave(start, hours, mean=150):
    """Hourly values of a daily sine wave."""
    times = start + HOUR * np.arange(hours)
    return (mean * (1 + 0.4 * np.sin(2 * np.pi * times / (24 * HOUR)))).tolist()


def with_history(rig, days, until=T0):
    """The rig with so many days of measured heat load, and forecasts of its other series."""
    start = until - days * 24 * HOUR
    noise = np.random.default_rng(0).normal(0, 2, days * 24)
    rig.series(start, "actual", heat=(wave(start, days * 24) + noise).tolist())
    rig.series(T0, price=[0.2] * 72, power=[200] * 72)
    rig.ready()
    return rig


def heat(outcome):
    return outcome.window.series["heat"].tolist()


def forecast_codes(outcome):
    return {code for code in codes(outcome) if code.startswith("forecast_")}


def database_is_down(*_):
    raise DatabaseError("down")


def test_a_long_history_needs_no_forecast_service_and_the_error_is_recorded(make_rig):
    rig = with_history(make_rig(BUILTIN), 20)
    rig.series(T0, heat=[999] * 6)  # a provided forecast is not used
    outcome = rig.run(T0)
    assert heat(outcome) == pytest.approx(wave(T0, 6), abs=5)
    assert (outcome.decision.source, forecast_codes(outcome)) == ("optimal", set())
    assert 1 < outcome.window.series["error_kw.heat"].mean() < 3  # the history's noise is 2 kW
    rig.series(T0, "actual", heat=[100])
    rig.run(T0 + HOUR)
    assert rig.stored("forecast_error", "error", series="heat")[T0] == pytest.approx(heat(outcome)[0] - 100)


def test_eight_weeks_in_influxdb_give_the_same_forecast_as_in_sqlite(make_rig, influx):
    outcomes = []
    for assignments in ([], on_influx(influx)):
        rig = with_history(make_rig(BUILTIN, 'series.heat.regressors=["temperature"]', *assignments), 57)
        rig.series(T0 - 57 * 24 * HOUR, every=900, temperature=np.linspace(0, 9, 58 * 96).tolist())
        outcomes.append(rig.run(T0))
    assert heat(outcomes[1]) == heat(outcomes[0]) == pytest.approx(wave(T0, 6), abs=5)
    assert (outcomes[1].decision.source, codes(outcomes[1])) == ("optimal", set())


def test_a_short_history_gives_a_profile_until_a_long_one_is_loaded(make_rig):
    rig = with_history(make_rig(BUILTIN), 3)
    outcome = rig.run(T0)
    assert heat(outcome) == pytest.approx(wave(T0, 6), abs=10)
    assert forecast_codes(outcome) == {"forecast_short_history"}
    assert forecast_codes(with_history(rig, 20).run(T0)) == set()


def test_no_history_is_not_taken_for_zero(make_rig):
    outcome = with_history(make_rig(BUILTIN), 0).run(T0)
    assert (outcome.decision.source, forecast_codes(outcome)) == ("safe_rule", {"forecast_missing"})


def test_values_stamped_later_than_the_cycle_are_not_seen(make_rig):
    rig, other = (with_history(make_rig(BUILTIN), 20) for _ in range(2))
    other.series(T0, "actual", heat=[400] * 24)
    assert heat(rig.run(T0)) == heat(other.run(T0))


def test_a_restart_gives_the_same_forecast_even_with_the_database_down(make_rig, monkeypatch):
    rig = with_history(make_rig(BUILTIN), 20)
    first = heat(rig.run(T0))
    rig.restart()
    assert heat(rig.run(T0)) == first
    rig.restart()
    monkeypatch.setattr(rig.database, "read", database_is_down)
    assert heat(rig.run(T0)) == first
    later = rig.run(T0 + 24 * HOUR)
    assert heat(later) == pytest.approx(wave(T0, 6), abs=5)
    assert forecast_codes(later) == {"forecast_stale"}


def test_history_costs_one_request_a_day(make_rig, monkeypatch):
    rig, requests = with_history(make_rig(BUILTIN), 20), []
    rig.run(T0)
    read = rig.database.read
    monkeypatch.setattr(rig.database, "read", lambda queries: requests.append(queries) or read(queries))
    counts = []
    for hour in (21, 22, 23, 24):  # local midnight is at 23
        requests.clear()
        rig.run(T0 + hour * HOUR)
        weeks_ago = T0 - 14 * 24 * HOUR
        of_history = [
            queries
            for queries in requests
            if any(query.measurement == "actual" and query.start < weeks_ago for query in queries)
        ]
        counts.append((len(of_history), len(requests)))
    assert counts == [(0, 4), (0, 4), (1, 5), (0, 5)]  # the last has the ledger's daily review


def test_a_history_too_long_for_the_database_leaves_the_other_reads_alone(make_rig, monkeypatch):
    rig = with_history(make_rig(BUILTIN), 20)
    read, too_early = rig.database.read, T0 - 50 * 24 * HOUR

    def read_little(queries):
        is_long = any(query.measurement == "actual" and (query.start or T0) < too_early for query in queries)
        return database_is_down() if is_long else read(queries)

    monkeypatch.setattr(rig.database, "read", read_little)
    outcome = rig.run(T0)
    assert outcome.decision.source == "optimal"
    assert codes(outcome) == {"forecast_history", "forecast_short_history"}


def test_a_fault_in_the_forecaster_costs_only_its_accuracy(make_rig, monkeypatch):
    monkeypatch.setattr("daemon.forecasting.forecaster.Model", lambda history: 1 / 0)
    outcome = with_history(make_rig(BUILTIN), 20).run(T0)
    assert heat(outcome) == pytest.approx(wave(T0, 6), abs=5)
    assert outcome.decision.source == "optimal"
    assert forecast_codes(outcome) == {"forecast_failed", "forecast_filled"}


def test_a_regressor_with_no_forecast_follows_its_profile(make_rig):
    rig = with_history(make_rig(BUILTIN, 'series.heat.regressors=["temperature"]'), 20)
    rig.series(T0 - 480 * HOUR, "actual", temperature=wave(T0, 480, mean=8))
    outcome = rig.run(T0)
    assert heat(outcome) == pytest.approx(wave(T0, 6), abs=5)
    assert forecast_codes(outcome) == {"forecast_regressor"}


@pytest.mark.parametrize(("days", "code"), [(20, "forecast_extended"), (3, "forecast_filled")])
def test_the_tail_of_a_provided_forecast_is_filled_and_flagged(make_rig, days, code):
    rig = make_rig()
    rig.ready()
    rig.series(T0, power=[200] * 6, heat=[150] * 6)
    given = wave(T0, days * 24 + 2, mean=0.2)
    rig.series(T0 - days * 24 * HOUR, price=given)
    outcome = rig.run(T0)
    prices = outcome.window.series["price"]
    assert prices[:2].tolist() == given[-2:]
    assert prices == pytest.approx(wave(T0, 6, mean=0.2), abs=0.005)
    assert forecast_codes(outcome) == {code}
    assert any(warning.startswith(code) and "in 4 steps" in warning for warning in outcome.warnings)
