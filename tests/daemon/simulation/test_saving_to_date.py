"""The saving to date: what the service stores, against the backtest's, and where it is shown."""

import pytest

from daemon.ledger.archive.savings import stored_saving
from daemon.ledger.commands.stored_ledger import StoredLedger
from daemon.report.measured import month_figures, read_measured
from daemon.service.daily_saving import DailySaving
from daemon.simulation.backtest import run_backtest
from daemon.simulation.saving_to_date import update_saving
from tests.daemon.ledger.office import Office
from tests.daemon.rig import HOUR, T0
from tests.daemon.simulation.test_backtest import frame, prepared

DAY = 24 * HOUR
# The rule meets the steady load from the grid and the boiler: 47.50 an hour, and 130 kg.
IDLE = ["devices.chp.in_service=0", "devices.battery.in_service=0", "carbon.price_per_t=0"]


def updated(rig, start=0, end=2**31):
    ledger = StoredLedger(rig.settings, rig.database)
    update_saving(ledger)
    return stored_saving(ledger.archive, start, end)


def live_office(make_rig, cli, hours, grid_kw, *keys, start=0):
    """An office in which iesd gave the setpoints, and the grid's meter read so much."""
    office = Office(make_rig(*IDLE, *keys), cli)
    office.rig.series(
        T0 + start * HOUR, "actual", power=[200] * hours, heat=[150] * hours, price=[0.2] * hours
    )
    office.meter(range(start, start + hours), grid=grid_kw, gas=150)
    for hour in range(start, start + hours):
        office.decide(hour)
    office.book(start + hours)
    return office


def figures(rig, hour):
    month = read_measured(rig.settings, rig.database, T0 + hour * HOUR).month
    return {figure.label: figure for figure in month_figures(rig.settings, month)}


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["rule", "timer"])
def test_the_stored_saving_is_the_backtests(make_rig, rule):
    keys = ["devices.grid.demand_charge.price_per_kw=2", "horizon.hours=4"]
    data = frame(days_before=7, days=2)
    rig = make_rig(*keys, f"baseline_rule={rule}")
    columns = {name: data[name].tolist() for name in data}
    rig.series(T0 - 7 * DAY, **columns)
    rig.series(T0 - 7 * DAY, "actual", **{name: values[: 7 * 24] for name, values in columns.items()})
    rig.cycle.ledger.start_at(T0)
    times = range(T0, T0 + 12 * HOUR, HOUR)
    list(rig.closed_loop(times, lambda time: data.iloc[7 * 24 + (time - T0) // HOUR].to_dict()))
    rig.run(times.stop)
    saving = updated(rig)
    backtest = run_backtest(*prepared(data, "perfect", *keys, hours=12))
    expected = backtest.saving_against(backtest.rules[rule])
    assert (saving.cost, saving.emitted_kg) == pytest.approx((expected["cost"], expected["emitted_kg"]))
    assert (saving.rules, saving.compared_hours, abs(saving.cost) > 1) == ((rule,), 12, True)


@pytest.mark.parametrize(("grid_kw", "label"), [(150, "Saved"), (250, "Lost")])
def test_a_loss_is_shown_as_plainly_as_a_gain(make_rig, cli, grid_kw, label):
    office = live_office(make_rig, cli, 4, grid_kw)
    assert figures(office.rig, 4)["Saved this month"].value == "–"
    assert office.json("ledger", "--update-saving")["saving"]["cost"] == pytest.approx(0.8 * (200 - grid_kw))
    for span in ("month", "year"):
        figure = figures(office.rig, 4)[f"{label} this {span}"]
        assert (figure.value, "against a rule that follows the loads" in figure.note) == ("40", True)
    assert office.verified()


def test_a_yearly_peak_is_carried_over_the_turn_of_a_month_and_a_rebooking_is_followed(make_rig, cli):
    keys = [
        "devices.grid.demand_charge={ price_per_kw = 10, settlement = 'year' }",
        "inputs.late_meter_days=1",
    ]
    first = 20 * 24 - 4  # two hours before April
    office = live_office(make_rig, cli, 54, 150, *keys, start=first)
    saving = updated(office.rig)
    assert (saving.cost, saving.demand_charge) == pytest.approx((540 + 500, 500))
    assert office.column("baseline", "month_saving")[-1] == pytest.approx(520)
    assert office.column("baseline", "year_saving")[-1] == pytest.approx(1040)
    office.meter([first], grid=160, gas=150)
    office.rebook(first, first + 1)
    assert updated(office.rig).cost == pytest.approx(538 + 400)


@pytest.mark.parametrize(
    ("key", "note"),
    [("advisory=true", "iesd backtest"), ("devices.boiler.heat_max_kw=140", "a rule that meets them")],
)
def test_nothing_is_claimed_in_advisory_mode_or_against_a_rule_that_leaves_load_unmet(
    make_rig, cli, key, note
):
    rig = live_office(make_rig, cli, 2, 150, key).rig
    saving = updated(rig)
    assert (saving.cost, saving.compared_hours) == (0, 0)
    assert note in figures(rig, 2)["Saved this month"].note


def test_each_step_is_compared_under_the_tariff_of_its_time(make_rig, cli):
    rig = live_office(make_rig, cli, 2, 200).rig
    rig.restart("devices.gas.price=1")
    assert updated(rig).cost == pytest.approx(0)


@pytest.mark.slow
def test_the_service_works_it_out_once_a_day_in_another_process(make_rig, cli):
    rig = live_office(make_rig, cli, 2, 150).rig
    daily = DailySaving()
    try:
        daily.poll(rig.settings, T0 + 2 * HOUR)
        daily._process.join()
        assert list(rig.stored("baseline", "saving").values()) == pytest.approx([10, 10])
        for _ in range(2):
            daily.poll(rig.settings, T0 + 3 * HOUR)
            assert daily._process is None
        daily.poll(rig.settings, T0 + DAY)
        assert daily._process is not None
    finally:
        daily.close()
