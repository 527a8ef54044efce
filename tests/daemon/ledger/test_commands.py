"""`iesd ledger`, `rebook` and `close`. The rig holds the state folder's lock, as a service does."""

import csv
import io
import json

import pytest

from daemon.database.base import Points
from daemon.ledger.commands.rebooking import rebooking
from daemon.ledger.commands.stored_ledger import BusyError, StoredLedger
from ies_model.core.calendar import iso
from tests.daemon.ledger.office import PEAK, scaled_gas, span
from tests.daemon.rig import HOUR, T0


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_rows_hold_sums_by_scope_and_supply_and_gaps_show_as_gaps(make_office, any_database):
    office = make_office(
        *any_database,
        PEAK,
        "devices.grid.contract_kg_per_kwh=0.1",
        "devices.district={ type = 'supply', carrier = 'heat', import_max_kw = 99, price = 0.1 }",
        "devices.district.emission_kg_per_kwh=0.3",
        "carbon.allowance.grid_kg_per_kwh=0.1",
    )
    office.meter([0, 1, 3])
    office.meter([23], gas=None)
    office.samples("district", [10] * 8 + [None] * 4 + [10] * 4)
    office.book(24)
    day, next_day = office.json("ledger", *span(0, 24))["rows"]
    assert (day["start"], day["end"]) == ("2024-03-12T01:00:00+01:00", "2024-03-13T00:00:00+01:00")
    assert (day["gap_hours"], day["metered_share"], next_day["metered_share"]) == (20, 3 / 23, 0)
    carbon = [
        day[f"{key}_kg"] for key in ("emitted", "scope1", "scope2", "scope2_market", "allowance", "position")
    ]
    assert carbon == pytest.approx([279, 120, 159, 39, 30, 249])
    assert day["supplies"]["grid"] == pytest.approx(
        {
            "import_kwh": 300,
            "export_kwh": 0,
            "emitted_kg": 150,
            "energy_cost": 60,
            "demand_charge_cost": 1000,
            "cost": 1060,
        }
    )
    assert {part: amount for part, amount in day["cost"].items() if amount} == pytest.approx(
        {"energy": 93, "demand_charge": 1000, "carbon": 24.9, "total": 1117.9}
    )
    rows = table(office.run("ledger", *span(-1, 4), "--by", "step")[1])
    assert [(row["basis"], row["emitted_kg"], row["cost.total"]) for row in rows] == [
        ("gap", "", ""),
        ("metered", "93", "1039.3"),
        ("metered", "93", "39.3"),
        ("gap", "", ""),
        ("metered", "93", "39.3"),
    ]
    for by in ("month", "year"):
        assert [row["emitted_kg"] for row in office.json("ledger", "--by", by)["rows"]] == [329]


@pytest.mark.parametrize("metered", [["power_kw", "heat_kw", "fuel_kw"], ["power_kw"], ["fuel_kw"]])
def test_a_chps_emissions_are_split_by_the_efficiency_method(make_office, metered):
    office = make_office()
    office.meter([0], gas=300)
    for field in metered:
        office.samples("chp", [250 if field == "fuel_kw" else 100] * 4, field=field)
    office.book(1)
    # Made apart, its power would need 100 / 0.35 kWh of fuel and its heat 100 / 0.8.
    assert office.json("ledger")["total"]["chp"]["chp"] == pytest.approx(
        {"power_kwh": 100, "heat_kwh": 100, "power_kg": 50 * 16 / 23, "heat_kg": 50 * 7 / 23}
    )


def test_emission_curves_are_split_by_scope(make_office):
    office = make_office("carbon.quadratic={ grid = [1, 0.5, 0.001], gas_units = [2, 0.3, 0] }")
    office.meter([0])
    office.samples("boiler", [200] * 4, field="heat_kw")
    office.book(1)
    total = office.json("ledger")["total"]
    assert (total["scope1_kg"], total["scope2_kg"]) == pytest.approx((62, 61))


def test_columns_that_a_release_did_not_have_come_last(make_office):
    office = make_office()
    office.meter([0])
    office.book(1)
    columns = list(table(office.run("ledger")[1])[0])
    assert columns[columns.index("cost.certificates") + 1] == "cost.total"
    assert columns[-2:] == ["cost.reserves", "cost.commitments"]


def test_names_and_reasons_stay_text_in_the_csv(make_office):
    name = '=1+1,"x"'
    office = make_office(
        f"devices={{ '{name}' = {{ type = 'supply', carrier = 'gas', import_max_kw = 9, price = 1 }} }}"
    )
    office.meter([0])
    office.samples(name, [5] * 4)
    office.book(1)
    assert table(office.run("ledger")[1])[0][f"supplies.{name}.import_kwh"] == "5"
    office.meter([0], grid=50)
    office.rebook(0, 1, reason="=HYPERLINK(A1), see mail")
    rows = table(office.run("ledger", "--revisions")[1])
    assert {row["reason"] for row in rows} == {"'=HYPERLINK(A1), see mail"}
    assert (rows[0]["figure"], rows[0]["change"]) == ("emitted_kg", "-25")


@pytest.fixture
def office(make_office, any_database):
    """Forty hours. The second hour's meter was wrong, long enough ago for no cycle to look at it again."""
    office = make_office(*any_database, PEAK, "inputs.late_meter_days=1")
    office.samples("grid", [100, 900, 100, 150] + [100] * 44, every=HOUR)
    office.samples("gas", [200] * 48, every=HOUR)
    office.book(40)
    return office


def test_a_rebooking_corrects_the_peak_and_the_tiers_after_it_and_the_service_goes_on(office):
    office.samples("grid", [100], T0 + HOUR)
    office.rig.restart("devices.gas.price=9")
    office.book(40)
    assert office.column("carbon", "tier").index(1) == 6
    stored = office.rig.stored("ledger", "entry")
    code, out, _ = office.run("rebook", *span(1, 2), "--reason", "a spike", "--dry-run")
    assert (code, "-7,500.00" in out, office.rig.stored("ledger", "entry")) == (0, True, stored)

    difference = office.rebook(1, 2, reason="a spike")["difference"]
    assert [difference[key] for key in ("emitted_kg", "cost.energy", "cost.demand_charge")] == pytest.approx(
        [-400, -160, -7500]
    )
    assert office.column("cost", "demand_charge")[:5] == [1000, 0, 0, 500, 0]
    assert office.column("carbon", "tier").index(1) == 10
    assert {(revision["cause"], revision["reason"]) for revision in office.revisions()} == {
        ("rebook", "a spike"),
        ("earlier step", "a spike"),
    }
    assert office.rebook(0, 40)["revisions"] == []

    office.book(41)
    state = office.state(41)
    assert (state.devices["grid"].peak_kw, state.carbon.position_kg) == (150, 41 * 90 + 25)
    assert office.verified()


def test_a_corrected_price_is_rebooked_and_present_tariffs_only_when_asked(office):
    office.rig.series(T0, price=[0.3])
    office.rig.restart("devices.gas.price=0.1")
    office.rebook(0, 1)
    assert office.column("cost", "energy")[:3] == pytest.approx([40, 190, 30])
    office.rebook(0, 2, "--present-tariffs")
    assert office.column("cost", "energy")[:3] == pytest.approx([50, 200, 30])
    assert office.verified()


def test_a_rebooking_reads_through_a_mended_mapping_and_keeps_what_has_expired(make_office):
    office = make_office()
    office.meter(range(4))
    office.book(4)
    office.rig.database.erase("telemetry", {}, T0, T0 + 2 * HOUR)
    office.rig.restart(scaled_gas(2))
    office.rebook(0, 4)
    assert office.column("carbon", "emitted_kg") == [90, 90, 130, 130]


def test_a_deleted_reading_leaves_a_gap_and_no_figure(make_office):
    office = make_office()
    office.meter(range(5))
    office.book(5)
    office.rig.database.erase("telemetry", {}, T0 + HOUR, T0 + 2 * HOUR)
    office.rebook(0, 5)
    assert (office.column("carbon", "emitted_kg"), office.column("cost", "basis")[1]) == (
        [90, 0, 90, 90, 90],
        "gap",
    )
    assert office.verified()


def test_a_rebooking_books_history_from_before_the_ledger(make_office):
    office = make_office()
    office.meter(range(3, 6))
    office.book(6)
    office.meter(range(2))
    office.rebook(-999, 3)
    assert office.column("carbon", "position_kg") == [90, 180, 270, 360, 450]
    assert [revision["basis"]["before"] for revision in office.revisions()] == ["gap"] * 2
    assert office.verified()


def test_a_step_that_is_booked_during_a_rebooking_is_put_right(make_office):
    office = make_office("inputs.late_meter_days=1")
    office.meter(range(32))
    office.book(30)
    office.meter([0], grid=300)
    ledger = StoredLedger(office.rig.settings, office.rig.database)
    result = rebooking(ledger, T0, T0 + HOUR, "a test", present_tariffs=False)
    office.book(31)
    result.write(ledger)
    office.book(32)
    assert office.column("carbon", "position_kg") == [190 + 90 * hour for hour in range(32)]


def test_a_rebooking_does_not_overwrite_a_correction_made_meanwhile(make_office):
    office = make_office()
    office.meter(range(3))
    office.book(3)
    ledger = StoredLedger(office.rig.settings, office.rig.database)
    result = rebooking(ledger, T0, T0 + 3 * HOUR, "a test", present_tariffs=False)
    office.meter([2], grid=300)
    office.book(3)
    with pytest.raises(BusyError):
        result.write(ledger)
    assert office.column("carbon", "emitted_kg") == [90, 90, 190]


def test_later_data_for_a_sealed_period_is_an_adjustment(office):
    seal = office.close(23)
    sealed = office.json("ledger", *span(0, 23))["rows"][0]
    assert (sealed["sealed_share"], sealed["adjustment"], sealed["emitted_kg"]) == (1, None, 23 * 90 + 425)
    office.samples("grid", [100], T0 + HOUR)
    office.rebook(0, 23)
    now = office.json("ledger", *span(0, 23))["rows"][0]
    assert now | {"adjustment": None} == sealed
    assert (now["adjustment"]["emitted_kg"], now["adjustment"]["cost"]["demand_charge"]) == (-400, -7500)
    assert table(office.run("ledger")[1])[0]["adjustment.emitted_kg"] == "-400"
    assert office.column("carbon", "emitted_kg")[1] == 90
    assert office.close(23)["digest"] == seal["digest"]
    assert office.close(30)["previous"] == seal["digest"]
    code, out, _ = office.run("ledger", "--verify")
    assert (code, seal["digest"] in out) == (0, True)


def replacing(old, new):
    def changed(text):
        assert old in text
        return text.replace(old, new)

    return changed


TAMPERINGS = {
    "a series": ("carbon", "emitted_kg", {}, 2, lambda kg: kg + 0.01, "carbon.emitted_kg is 90.01"),
    "a meter's mean": (
        "metered",
        "import_kw",
        {"device": "gas"},
        2,
        lambda kw: 1.0,
        "metered.import_kw device=gas",
    ),
    "an amount": ("ledger", "entry", {}, 2, replacing('"energy":30.0', '"energy":3.0'), "cost.energy is 3.0"),
    "evidence": (
        "ledger",
        "entry",
        {},
        2,
        replacing('import_kw":200.0', 'import_kw":20.0'),
        "should be 54.0",
    ),
    "an unsealed step": ("cost", "total", {}, 4, lambda _: 0.0, "cost.total is 0"),
    "a sealed copy": (
        "ledger_sealed",
        "entry",
        {},
        2,
        replacing('"energy":30.0', '"energy":3.0'),
        "sealed cost.energy",
    ),
    "a sealed note": (
        "ledger_sealed",
        "entry",
        {},
        2,
        replacing("actual.heat", "actual.x"),
        "the seal's digest",
    ),
    "an entry's syntax": ("ledger", "entry", {}, 2, lambda _: "{", "unreadable"),
    "the seal": ("ledger_seal", "seal", {}, 4, replacing('"steps":4', '"steps":3'), "number of steps"),
    "the terms": ("ledger_terms", "terms", None, 0, replacing('"price":0.05', '"price":0.5'), "its terms"),
    "a revision": (
        "ledger_revision",
        "record",
        {"revision": "1"},
        1,
        replacing("50.0,90.0", "50.0,9.0"),
        "last revision of emitted_kg",
    ),
}


@pytest.mark.parametrize("tampering", TAMPERINGS.values(), ids=TAMPERINGS)
def test_a_stored_value_that_was_changed_by_hand_is_named(make_office, any_database, tampering):
    measurement, field, tags, hour, change, named = tampering
    office, time = make_office(*any_database), T0 + hour * HOUR
    office.meter([0, 2, 3, 4, 5])
    office.meter([1], gas=None)
    office.book(6)
    office.meter([1])
    office.book(6)
    office.close(4)
    assert office.verified()
    if tags is None:
        tags = {"digest": json.loads(office.rig.stored("ledger", "entry")[T0])["terms"]}
        office.rig.restart("devices.gas.price=1")
    value = change(office.rig.stored(measurement, field, **tags)[time])
    office.rig.database.write([Points.one(measurement, {"site": "small", **tags}, time, {field: value})])
    code, out, _ = office.run("ledger", "--verify")
    assert (code, named in out) == (1, True), out


@pytest.mark.parametrize("measurement", ["ledger", "ledger_sealed", "ledger_seal", "carbon"])
def test_a_deleted_point_is_named(make_office, measurement):
    office = make_office()
    office.meter(range(5))
    office.book(5)
    office.close(3)
    office.rig.database.erase(measurement, {}, T0 + 2 * HOUR, T0 + 3 * HOUR + 1)
    assert office.run("ledger", "--verify")[0] == 1


def test_figures_that_were_changed_by_hand_are_not_sealed_until_they_are_mended(make_office):
    office = make_office()
    office.meter(range(3))
    office.book(3)
    office.rig.database.write([Points.one("cost", {"site": "small"}, T0, {"energy": 1.0})])
    code, _, errors = office.run("close", "--until", iso(T0 + 3 * HOUR))
    assert (code, "cost.energy is 1.0" in errors) == (1, True)
    office.rebook(0, 3)
    assert office.close(3)["steps"] == 3


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["ledger", *span(2, 1)], "--to must come after --from"),
        (["ledger", "--from", "2199-01-01"], "the ledger covers"),
        (["ledger", "--set", "name=other"], "holds no ledger of other"),
        (["rebook", *span(0, 1), "--reason", " "], "--reason"),
        (["rebook", *span(-99, -50), "--reason", "x"], "nothing is booked or metered"),
        (["close", "--until", iso(T0 + 9 * HOUR)], "booked only up to"),
        (["close", "--until", iso(T0 + HOUR)], "is sealed up to"),
        (["close", "--until", iso(T0 + 2 * HOUR + 60)], "within a step"),
    ],
)
def test_bad_input_is_named(make_office, arguments, said):
    office = make_office()
    office.meter(range(4))
    office.book(4)
    office.close(2)
    code, _, errors = office.run(*arguments)
    assert (code, said in errors) == (2, True), errors
