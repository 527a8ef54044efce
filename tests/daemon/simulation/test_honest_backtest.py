"""A backtest's headline on a sliver of a billing period or against a rule that fails; and --jobs."""

import json

import numpy as np
import pandas as pd
import pytest

from daemon.report.charts import Axis, Chart, Trace
from daemon.settings import ServiceSettings
from daemon.simulation.backtest import run_backtest
from daemon.simulation.pieces import cut, with_no_idle_core
from daemon.simulation.recording import recording_of
from daemon.simulation.reports.backtest import comparison, rules_table
from daemon.simulation.reports.backtest_headline import headline
from ies_model.core.calendar import iso
from tests.daemon.rig import HOUR, T0
from tests.daemon.simulation.test_backtest import backtest, frame, prepared  # noqa: F401

BATTERY_ALONE = ["devices.chp.in_service=0", "carbon.price_per_t=0"]


def test_a_sliver_of_a_year_is_judged_by_its_running_cost():
    charge = "devices.grid.demand_charge={ price_per_kw = 100, settlement = 'year', expected_peak_kw = 900 }"
    result = run_backtest(*prepared(frame(days=2, power=200), "perfect", *BATTERY_ALONE, charge, hours=12))
    saving = result.to_dict()["cheapest_rule"]["saving"]
    assert saving["running_cost"] > 10
    assert saving["cost"] == pytest.approx(saving["running_cost"] - 5000)
    said = headline(result)
    assert said.startswith(f"iesd's running cost is {saving['running_cost']:.0f} EUR less")
    for part in ("0.1% of the year", "5,000 EUR more", "6.83 EUR falls", "demand_charge.expected_peak_kw"):
        assert part in said


def test_no_saving_is_claimed_against_a_rule_that_leaves_load_unmet():
    data = frame(days=2, power=np.where(np.arange(48) == 5, 240.0, 150))
    result = run_backtest(
        *prepared(data, "perfect", *BATTERY_ALONE, "devices.grid.import_max_kw=200", hours=6)
    )
    assert headline(result).startswith("No saving is claimed, since no rule can run this site")
    content = result.to_dict()
    assert (content["saving"]["cost"], content["cheapest_rule"]["saving"]["cost"], content["captured"]) == (
        None,
    ) * 3
    assert rules_table(result).rows[0][-1] == "load unmet"


@pytest.mark.slow
def test_the_tables_include_the_rule_that_the_headline_names():
    result = run_backtest(*prepared(frame(days_before=7), "perfect", *BATTERY_ALONE, "horizon.hours=1"))
    assert "the timer" in headline(result)
    assert comparison(result).headers == ["", "rule", "timer", "iesd", "hindsight"]


def test_a_loss_is_not_drawn_in_the_colour_of_a_gain():
    chart = Chart("", "", Axis("", ["a", "b"]), [Trace("saved", [1, -1], "green", loss_colour="red")])
    assert chart.figure()["data"][0]["marker"]["color"] == ["green", "red"]


@pytest.mark.parametrize(
    ("keys", "cuts", "why"),
    [
        ([], ["2024-03-31T22", "2024-04-30T22"], ""),
        (
            ["carbon.settlement=day", "{}={{ price_per_kw = 1 }}", "devices.grid.billing_day=20"],
            ["2024-03-19T23", "2024-04-19T22", "2024-05-19T22"],
            "",
        ),
        (["{}={{ price_per_kw = 1 }}", "devices.grid.billing_day=20"], [], "all of its settlement periods"),
        (["{}={{ price_per_kw = 1, settlement = 'year' }}"], [], "by the year"),
        (["{}={{ price_per_kw = 1, ratchet.share = 0.5 }}"], [], "the ratchet of devices.grid.demand_charge"),
    ],
)
def test_a_span_is_cut_only_where_all_its_periods_close(keys, cuts, why):
    data = frame(days=80)
    settings, _ = prepared(data, "perfect", *(key.format("devices.grid.demand_charge") for key in keys))
    recording = recording_of(settings, data, T0, None)
    pieces, said = cut(settings, recording, 3)
    assert [iso(recording.times[piece.start])[:13] for piece in pieces[1:]] == cuts
    assert [index for piece in pieces for index in piece] == list(recording.span)
    assert (why in said, bool(said)) == (True, bool(why))


@pytest.mark.parametrize(
    ("cores", "pieces", "dask_address", "workers"),
    [
        (2, 3, None, 3),  # else one core would idle through the third piece
        (2, 8, None, 2),
        (2, 2, None, 2),
        (8, 3, None, 2),  # a third worker would take a third core
        (2, 3, "tcp://127.0.0.1:1", 2),
    ],
)
def test_two_jobs_keep_two_cores_busy_and_take_no_more(monkeypatch, cores, pieces, dask_address, workers):
    monkeypatch.setattr("daemon.simulation.pieces.usable_cores", lambda: cores)
    service = ServiceSettings(workers=2, dask_address=dask_address)
    assert with_no_idle_core(service, pieces).workers == workers


@pytest.mark.slow
def test_pieces_on_workers_give_the_results_of_one_run(backtest):  # noqa: F811
    data = frame(days=22).resample("30min").ffill()[pd.Timestamp(T0 + 18 * 24 * HOUR, unit="s", tz="UTC") :]
    options = ["--from=2024-03-30T20:00", "--to=2024-04-01T06:00", "--forecast=perfect", "--json"]
    options.append("--set=devices.grid.demand_charge.price_per_kw=2")
    whole, in_pieces = (json.loads(backtest(data, *options, *more)[1]) for more in ([], ["--jobs=2"]))
    assert (whole["pieces"], in_pieces["pieces"], in_pieces["cycles"]) == (1, 2, whole["cycles"])
    for name in ("rule", "iesd"):
        assert in_pieces["controllers"][name]["cost"] == pytest.approx(
            whole["controllers"][name]["cost"], rel=1e-3
        )
