"""A month of a real campus's series, booked by `iesd rebook` and summed by hand."""

import pandas as pd
import pytest

from tests.daemon.ledger.office import billed_by
from tests.daemon.rig import HOUR, at
from tests.support import ROOT, reference

START, END = "2023-03-01T00:00+01:00", "2023-04-01T00:00+02:00"  # the clocks change in it


@pytest.mark.slow
def test_a_month_equals_sums_made_by_hand(make_office, any_database):
    year = pd.read_csv(reference("data/offenbach-2023.csv"), index_col=0)
    month = year.set_axis([at(time) for time in year.index]).loc[at(START) : at(END) - 1]
    office = make_office(*any_database, billed_by(60), site=ROOT / "tests/cases/offenbach.toml")
    # The plant: PV and the grid, and the boiler alone for heat.
    net_kw = month.electric_load - month.pv.clip(lower=0)
    bought, sold, gas = net_kw.clip(lower=0), (-net_kw).clip(lower=0), month.heat_load / 0.92
    idle = ["chp.on", "chp.power_kw", "heat_pump.heat_kw", "battery.charge_kw", "battery.discharge_kw"]
    meters = {"grid.import_kw": bought, "grid.export_kw": sold, "gas.import_kw": gas} | dict.fromkeys(
        idle, 0 * gas
    )
    for name, kw in meters.items():
        device, field = name.split(".")
        office.samples(device, kw.tolist(), at(START), HOUR, field)
    office.rig.series(
        at(START), "actual", **{name: month[name].tolist() for name in office.rig.settings.series}
    )
    office.json("rebook", "--from", START, "--to", END, "--reason", "history")
    office.json("close", "--until", END)

    (row,) = office.json("ledger", "--from", START, "--to", END, "--by", "month")["rows"]
    scope1_kg, scope2_kg = 0.202 * gas.sum(), (bought * month.grid_co2).sum() / 1000
    tonnes, spot = (scope1_kg + scope2_kg) / 1000, month.electricity_price / 1000
    cost = {
        "energy": (bought * (spot + 0.05) - sold * spot + 0.06 * gas).sum(),
        "demand_charge": 10 * bought.max(),
        "carbon": 45 * (tonnes + 0.25 * sum(max(tonnes - edge, 0) for edge in (25, 50, 75, 100))),
    }
    assert (row["hours"], row["metered_share"], row["tier"]) == (743, 1, min(tonnes // 25, 4))
    assert (row["scope1_kg"], row["scope2_kg"], row["position_kg"]) == pytest.approx(
        (scope1_kg, scope2_kg, 1000 * tonnes), rel=1e-9
    )
    assert {part: amount for part, amount in row["cost"].items() if amount} == pytest.approx(
        cost | {"total": sum(cost.values())}, rel=1e-9
    )
    assert row["supplies"]["grid"]["import_kwh"] == pytest.approx(bought.sum(), rel=1e-9)
    assert office.verified()
