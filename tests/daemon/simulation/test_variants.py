"""`iesd backtest --vary`, on real workers."""

import json

import pytest
from distributed import LocalCluster
from structlog.testing import capture_logs

from daemon.commands.backtest_variants import combinations, investments
from daemon.simulation.backtest import run_backtest
from ies_model.core.calendar import iso
from tests.daemon.rig import HOUR, SMALL, T0
from tests.daemon.simulation.test_backtest import frame, prepared

SIZE, HOURS = "devices.battery.capacity_kwh", 8


@pytest.fixture
def vary(cli, tmp_path, monkeypatch):
    """Runs `iesd backtest` on the small plant, with further options."""
    monkeypatch.chdir(tmp_path)
    frame(days=2).to_csv("data.csv")
    options = ("--data", "data.csv", "--forecast", "perfect", "--to", iso(T0 + HOURS * HOUR))
    return lambda *more: cli("backtest", SMALL, *options, *more)


def alone(*assignments):
    """iesd's score in a plain backtest with these settings."""
    with capture_logs():
        return run_backtest(*prepared(frame(days=2), "perfect", *assignments, hours=HOURS)).iesd


def test_every_combination_is_tried_and_a_list_or_table_is_one_value():
    assert combinations(["carbon.a=1, 2", "devices.b={c = [1, 2], d = 3},[]"]) == [
        {"carbon.a": a, "devices.b": b} for a in "12" for b in ("{c = [1, 2], d = 3}", "[]")
    ]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ([SIZE], "needs a key and its values"),
        ([f"{SIZE}=1,,2"], "needs a key and its values"),
        ([f"{SIZE}=1,1"], "each of its values once"),
        ([f"{SIZE}=1", f"{SIZE}=2"], "give the key once"),
        ([f"{SIZE}=100,-5"], f"with {SIZE}=-5: "),
        (["devices.battery.capacity=1,2"], "capacity_kwh"),
        (["store.password=one,two"], "bears on the cost"),
        ([f"carbon.{key}=1,2,3,4,5,6" for key in "abcd"], "1296 combinations"),
    ],
)
def test_bad_variants_are_refused_before_any_runs(vary, options, said):
    code, _, errors = vary(*(part for option in options for part in ("--vary", option)))
    assert code == 2
    assert said in errors


def test_a_combination_costs_the_sum_of_its_values_investments_or_what_is_listed_for_it():
    combined = combinations(["carbon.a=1,2", "carbon.b=1,2"])
    assert (
        investments(["0,100", "0,5"], combined) == investments(["0,5,100,105"], combined) == [0, 5, 100, 105]
    )


@pytest.mark.parametrize(("amounts", "said"), [("1", "an amount for each value"), ("1,nan", "no amount")])
def test_bad_investments_are_refused(vary, amounts, said):
    code, _, errors = vary("--vary", f"{SIZE}=1,2", "--investment", amounts)
    assert (code, said in errors) == (2, True)


@pytest.mark.slow
def test_each_variant_costs_what_its_own_backtest_does(vary, tmp_path):
    code, output, _ = vary(
        "--vary", f"{SIZE}=100,400", "--json", "--report", "r.html", "--jobs=1", "--investment=1000,91000"
    )
    small, large = json.loads(output)["variants"]
    assert code == 0
    for variant, size in ((small, "100"), (large, "400")):
        expected = alone(f"{SIZE}={size}")
        assert variant["values"] == {SIZE: size}
        assert (variant["cost"], variant["emitted_kg"]) == pytest.approx((expected.cost, expected.emitted_kg))
    assert large["saving"]["cost"] == pytest.approx(small["cost"] - large["cost"])
    assert large["saving"]["cost"] > 1
    assert large["yearly_saving"] == pytest.approx(large["saving"]["cost"] * 8760 / HOURS)
    assert large["payback_years"] == pytest.approx(90000 / large["yearly_saving"])
    assert "Cost saved against the first" in (tmp_path / "r.html").read_text()


@pytest.mark.slow
def test_variants_run_on_a_dask_cluster(vary, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path)}
    with LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster:
        address = f"service.dask_address={cluster.scheduler_address}"
        code, output, _ = vary(
            "--vary", f"{SIZE}=100,400", "--vary", "carbon.price_per_t=0,90", "--set", address
        )
        assert cluster.scheduler.n_tasks == 4
    assert code == 0
    row = next(line.split() for line in output.splitlines() if line.split()[:2] == ["400", "90"])
    assert row[2] == f"{alone(f'{SIZE}=400', 'carbon.price_per_t=90').cost:,.2f}"
