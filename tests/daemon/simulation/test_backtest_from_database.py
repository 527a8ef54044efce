"""`iesd backtest` without --data, so from the site's database.

The real plant buys all its power, and makes its heat in the boiler: 130 kg an hour.
"""

import pytest

from tests.daemon.ledger.office import Office, span
from tests.daemon.rig import HOUR, T0

HOURS = 24


@pytest.fixture
def office(make_rig, cli, any_database):
    office = Office(make_rig("horizon.hours=2", *any_database), cli)
    office.rig.series(T0, "actual", power=[200] * HOURS, heat=[150] * HOURS)
    office.rig.report(T0 - HOUR, "chp", on=0)
    return office


@pytest.mark.slow
@pytest.mark.parametrize("is_live", [False, True], ids=["advisory", "live"])
def test_the_saving_is_against_the_real_run_or_the_rule(office, is_live):
    office.meter(range(HOURS), grid=200, gas=150)
    if is_live:
        for hour in range(HOURS):
            office.decide(hour)
    office.book(HOURS)
    stored = office.rig.stored("ledger", "entry")
    result = office.json("backtest", "--forecast", "perfect")
    rule, iesd, booked = (result["controllers"][name] for name in ("rule", "iesd", "metered"))
    # 3.12 t cost 100, 150 and 200 for the first three tonnes, and 250 a tonne for the rest.
    assert (result["steps"], booked["emitted_kg"], booked["cost"]) == (
        HOURS,
        3120,
        pytest.approx(24 * 47.5 + 480),
    )
    saving = rule["cost"] - booked["cost"] if is_live else booked["cost"] - iesd["cost"]
    assert result["metered"]["saving"]["cost"] == pytest.approx(saving)
    assert (result["metered"]["metered_share"], office.rig.stored("ledger", "entry")) == (1, stored)


@pytest.mark.slow
def test_a_part_of_a_period_is_compared_from_zero_and_a_gap_leaves_the_saving_open(office, tmp_path):
    office.meter([hour for hour in range(HOURS) if hour != 3], grid=200, gas=150)
    office.book(HOURS)
    metered = office.json("backtest", *span(20, 24), "--forecast", "perfect")["metered"]
    assert (metered["cost"], metered["comparable_cost"]) == pytest.approx((190 + 104, 190 + 52))
    _, out, _ = office.run("backtest", *span(2, 5), "--forecast", "perfect", "--report", tmp_path / "b.html")
    said = "No real saving is stated: the ledger lacks 1 hours."
    assert (said in out, said in (tmp_path / "b.html").read_text()) == (True, True)


def test_an_empty_database_is_named(make_rig, cli):
    rig = make_rig()
    code, _, errors = cli("backtest", rig.site, *rig.flags)
    assert (code, "holds no history" in errors) == (2, True)
