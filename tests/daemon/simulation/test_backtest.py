"""`iesd backtest`, mostly on the small plant."""

import json

import numpy as np
import pandas as pd
import pytest
from structlog.testing import capture_logs

from daemon.settings.site_file import Overrides, example, load_settings
from daemon.simulation import perfect_foresight
from daemon.simulation.backtest import run_backtest
from daemon.simulation.closed_loop import run_closed_loop
from daemon.simulation.generated import generated_frame
from daemon.simulation.known_ahead import for_backtest
from daemon.simulation.recording import no_progress, recording_of
from ies_model.core.calendar import iso
from ies_model.planning.audit import audit
from tests.daemon.rig import HOUR, SMALL, T0

pytestmark = pytest.mark.slow


def frame(days_before=0, days=1, **columns):
    """Hourly data for the small plant around T0, with cheap nights. `columns` add or replace series."""
    hours = np.arange(-24 * days_before, 24 * days)
    noise = np.random.default_rng(0).normal(0, 10, (2, len(hours)))
    usual = {
        "price": np.where(hours % 24 < 6, 0.02, 0.3),
        "power": 200 + 50 * np.sin(hours / 24 * 2 * np.pi) + noise[0],
        "heat": 150 + noise[1],
    }
    return pd.DataFrame(usual | columns, pd.to_datetime(T0 + HOUR * hours, unit="s", utc=True).rename("time"))


def prepared(data, mode="perfect", *assignments, site=SMALL, hours=24):
    """The settings and the recording for a backtest of some hours from T0."""
    settings = for_backtest(load_settings(site, Overrides(list(assignments))), mode, list(data))
    return settings, recording_of(settings, data, T0, T0 + hours * HOUR)


@pytest.fixture
def backtest(cli, tmp_path, monkeypatch):
    """Runs `iesd backtest` on a data frame."""
    monkeypatch.chdir(tmp_path)

    def run(data, *options, site=SMALL):
        data.to_csv("data.csv")
        with capture_logs():  # `cli` leaves logging unconfigured, and so on standard output
            return cli("backtest", site, "--data", "data.csv", *options)

    return run


def test_a_day_solved_by_hand():
    """Six cheap hours, then dear ones. The load is 200 kW of power and 100 kW of heat."""
    plain = ("carbon.price_per_t=0", "devices.battery.charge_efficiency=1", "horizon.hours=24")
    result = run_backtest(*prepared(frame(days=2, power=200, heat=100), "perfect", *plain))
    mean_price, chp_hour = (6 * 0.02 + 18 * 0.3) / 24, 250 * 0.05
    # The rule runs the CHP all day, and spends the battery's 80 kWh at once.
    bill = 2 + 24 * chp_hour + 100 * 24 * mean_price - 80 * 0.02
    assert result.rule.cost == pytest.approx(bill + 80 * mean_price)
    # iesd uses the boiler while power is cheap, and charges 100 kWh for the dear hours.
    bill = 2 + 18 * chp_hour + 6 * 100 * 0.05 + (6 * 200 + 100) * 0.02 + (18 * 100 - 180) * 0.3
    assert result.iesd.cost == pytest.approx(bill + 80 * mean_price)
    assert (result.captured, result.perfect_foresight_is_optimum) == (pytest.approx(1), True)


def test_changing_the_loads_after_a_time_changes_no_decision_up_to_it():
    data = frame(days_before=20, days=2, cooling_load=1.0)
    changed, cut = data.copy(), 24 * 20 + 26  # past a midnight, when the models learn anew
    changed.iloc[cut:, 1:] *= 0.3
    one, other = (
        run_closed_loop(*prepared(version, "builtin", hours=30), no_progress) for version in (data, changed)
    )
    assert one.setpoints[:27] == other.setpoints[:27]
    assert one.setpoints[27] != other.setpoints[27]


@pytest.mark.parametrize("mode", ["perfect", "builtin"])
def test_changing_all_data_beyond_the_horizon_changes_no_decision(mode):
    data = frame(days_before=2)
    changed = data.copy()
    changed.iloc[48 + 12 :] *= 0.1
    one, other = (
        run_closed_loop(*prepared(version, mode, hours=16), no_progress) for version in (data, changed)
    )
    assert one.setpoints[:7] == other.setpoints[:7]
    assert one.setpoints != other.setpoints


def test_only_columns_that_can_be_known_ahead_are_default_regressors():
    names = ["temperature", "national_pv_forecast", "cooling_load", "return_temperature", "irradiance"]
    data = frame(**dict.fromkeys(names, 1.0))
    settings, _ = prepared(data, "builtin", 'series.heat.regressors=["price"]')
    assert settings.of_series("power").regressors == ["temperature", "national_pv_forecast"]
    assert settings.of_series("heat").regressors == ["price"]
    assert settings.of_series("price").forecast == "provided"
    assert prepared(data, "builtin", "series.heat.regressors=[]")[0].of_series("heat").regressors == []


@pytest.mark.parametrize("template", ["campus", "trigeneration", "park"])
def test_every_template_runs_within_its_limits_and_perfect_foresight_is_cheapest(template):
    path = example(f"{template}.toml")
    site = load_settings(path, Overrides([]))
    data = generated_frame(site, site.series, T0, 30)
    result = run_backtest(*prepared(data, "perfect", "horizon.hours=6", site=path, hours=12))
    for run in (result.rule, result.iesd):
        assert audit(result.settings, run.fields, result.window) == []
        assert result.perfect_foresight.cost <= run.cost * (1 + 2 * site.solver.mip_gap)
        assert sum(run.unmet_kwh.values()) == 0


def test_an_outage_holds_for_all_three():
    data = frame(up=np.repeat([1, 0, 1], 8))
    result = run_backtest(*prepared(data, "perfect", "devices.chp.in_service.series=up"))
    for run in result.controllers.values():
        assert run.fields["chp"]["on"][7:17].round().tolist() == [1, *[0] * 8, 1]


@pytest.mark.parametrize("exact_steps", [1500, 1])
def test_perfect_foresight_sheds_no_load_for_a_demand_charge(monkeypatch, exact_steps):
    monkeypatch.setattr(perfect_foresight, "MAX_EXACT_STEPS", exact_steps)
    result = run_backtest(
        *prepared(frame(days=2), "perfect", "devices.grid.demand_charge.price_per_kw=1e6", hours=6)
    )
    assert sum(result.perfect_foresight.unmet_kwh.values()) == pytest.approx(0, abs=1e-6)
    assert sum(result.iesd.unmet_kwh.values()) == pytest.approx(0, abs=1e-6)


def test_too_long_a_span_gives_a_bound_below_the_optimum(monkeypatch):
    data = frame(heat=np.tile([30.0, 120], 12))
    optimum = run_backtest(*prepared(data, hours=12))
    monkeypatch.setattr(perfect_foresight, "MAX_EXACT_STEPS", 6)
    bound = run_backtest(*prepared(data, hours=12))
    assert [run.to_dict()["controllers"]["hindsight"]["kind"] for run in (optimum, bound)] == [
        "optimum",
        "bound",
    ]
    assert bound.perfect_foresight.cost < optimum.perfect_foresight.cost - 1


def test_json_is_all_of_the_output_and_the_live_site_is_untouched(backtest, tmp_path):
    live = ["advisory=true", f"state_dir={tmp_path / 'state'}", "series.heat.actual.measurement=meters"]
    options = ["--from", iso(T0), "--json"]
    code, out, _ = backtest(frame(days_before=2), *options, *(f"--set={assignment}" for assignment in live))
    result = json.loads(out)
    assert code == 0
    assert result == json.loads(backtest(frame(days_before=2), *options)[1])
    assert [path.name for path in tmp_path.iterdir()] == ["data.csv"]
    rule, iesd, best = (result["controllers"][name]["cost"] for name in ("rule", "iesd", "hindsight"))
    assert result["captured"] == pytest.approx((rule - iesd) / (rule - best))
    assert (list(result["forecast"]), result["known"], result["steps"]) == (["power", "heat"], ["price"], 24)


def test_with_nothing_to_save_captured_is_null(backtest, tmp_path):
    site = tmp_path / "bare.toml"
    site.write_text(
        'name = "<b>bare</b>"\nloads.electricity.demand_kw.series = "power"\n'
        'devices.grid = { type = "supply", carrier = "electricity", import_max_kw = 900, price = 0.2 }'
    )
    code, out, _ = backtest(frame(), "--json", "--report", "report.html", site=site)
    assert (code, json.loads(out)["captured"]) == (0, None)
    page = (tmp_path / "report.html").read_text()
    assert "hindsight finds nothing to save" in page
    assert "<b>bare" not in page


def test_a_short_hole_is_repaired_and_the_output_says_so(backtest, tmp_path):
    data = frame()
    data.iloc[5, 2], data.iloc[6, 2] = np.nan, -999
    code, out, _ = backtest(data)
    assert code == 0
    assert "heat has no usable value in 2 steps of the span, from 2024-03-12T05:00:00Z" in out
    assert "Forecast by iesd from history: power, heat. Taken as known a horizon ahead: price." in out
    assert "1 of 24 cycles were decided by safe_rule" in out
    assert (tmp_path / "iesd-backtest.html").exists()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (frame().drop(frame().index[5:9]), [], "has no usable value from 2024-03-12T05:00:00Z"),
        (frame().drop(columns="heat"), [], "series missing from the data: heat"),
        (frame()[:5], [], "needs at least a day"),
        (frame(), ["--to", "2024-03-14T00:00Z"], "covers 2024-03-12T00:00:00Z to 2024-03-13T00:00:00Z"),
        (frame(), ["--from", "2024-03-12T00:20Z"], "within a step"),
        (frame(), ["--from", "2024-03-12T05:00Z", "--to", "2024-03-12T04:00Z"], "--to must come after"),
        (frame(), ["--report", "data.csv/report.html"], "cannot be written"),
    ],
)
def test_bad_input_is_refused(backtest, data, options, message):
    code, out, errors = backtest(data, *options)
    assert (code, out) == (2, "")
    assert message in errors
