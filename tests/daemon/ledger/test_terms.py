"""Edits of the site file, other hosts and several decisions in a step change nothing without a record."""

import shutil

import pytest

from daemon.database.base import DatabaseError
from tests.daemon.ledger.office import PEAK, scaled_gas
from tests.daemon.rig import HOUR, SMALL, T0, on_influx

EDITS = [
    "devices.gas.price=0.15",
    "devices.gas.emission_kg_per_kwh=0.9",
    "devices.grid.price.scale=3",
    "devices.grid.demand_charge.price_per_kw=99",
    "carbon.price_per_t=500",
    "carbon.ladder.tier_t=0.1",
    "carbon.allowance.kg_per_period=9000",
    scaled_gas(9),
]


@pytest.mark.parametrize("edit", EDITS)
def test_late_data_is_priced_by_the_terms_of_its_step(make_office, edit):
    edited, untouched = make_office(PEAK), make_office(PEAK)
    for office in (edited, untouched):
        office.meter([0, 2, 3, 4, 5])
        office.meter([1], gas=None)
        office.book(6)
        edits = [edit] if office is edited else []
        office.rig.restart(*edits)
        office.meter([1], gas=4000)
        office.rig.series(T0, "actual", heat=[150] * 6)
        office.book(6)
    assert edited.column("carbon", "emitted_kg") == [90, 850, 90, 90, 90, 90]
    assert edited.json("ledger", "--by", "step")["rows"] == untouched.json("ledger", "--by", "step")["rows"]
    assert edited.verified()


def test_a_step_that_is_booked_after_an_edit_keeps_the_tariff_that_it_ran_under(make_office):
    office = make_office()
    office.meter(range(2))
    office.decide(0)
    office.rig.restart("devices.gas.price=1")
    office.decide(1)
    office.book(2)
    assert office.column("cost", "energy") == pytest.approx([30, 220])


def test_a_price_beyond_its_bound_stays_out_after_an_edit_until_it_is_corrected(make_office):
    office = make_office("series.price.max=5")
    office.rig.series(T0 + HOUR, price=[200])
    office.meter(range(5))
    office.book(4)
    office.rig.restart("devices.gas.price=1")
    office.book(4)
    assert office.column("cost", "energy") == pytest.approx([30] * 4)
    assert office.column("cost", "basis") == ["metered", "estimated", "metered", "metered"]
    office.rig.series(T0 + HOUR, price=[0.3])
    office.book(4)
    assert (office.column("cost", "energy")[1], office.column("cost", "basis")[1]) == (40, "metered")


def test_readings_that_no_step_was_known_to_lack_are_found_within_a_day(make_office):
    office = make_office()
    office.samples("grid", [100, None] * 80)
    office.meter(range(40), grid=None)
    office.book(0)
    office.book(12)
    office.samples("grid", [None, 300] * 2, T0 + 2 * HOUR)
    office.book(24)
    assert office.column("carbon", "emitted_kg")[:4] == [90, 90, 140, 90]


def test_a_correction_records_its_time_its_cause_and_what_it_changed(make_office):
    office = make_office(PEAK)
    office.meter([0], gas=None)
    office.meter(range(1, 12), grid=100)
    office.book(12)
    office.meter([0], grid=300)
    office.book(12.5)
    first, *later = office.revisions()
    assert (first["start"], first["revision"], first["at"]) == (
        "2024-03-12T01:00:00+01:00",
        1,
        "2024-03-12T13:30:00+01:00",
    )
    assert (first["cause"], first["basis"]) == ("late data", {"before": "estimated", "after": "metered"})
    assert "telemetry.gas.import_kw" in first["reason"]
    assert first["changes"]["emitted_kg"] == {"before": 50, "after": 190}
    assert first["changes"]["cost.demand_charge"] == {"before": 1000, "after": 3000}
    # The ladder's first tonne is now full a step sooner.
    assert [(revision["cause"], list(revision["changes"])) for revision in later] == [
        ("earlier step", ["cost.carbon", "cost.total"])
    ] * 2
    assert '"emitted_kg":50.0' in office.rig.stored("ledger_revision", "record", revision="1")[T0]


def renamed(office, tmp_path, **names):
    text = office.rig.site.read_text()
    for old, new in names.items():
        text = text.replace(f"[devices.{old}]", f"[devices.{new}]")
    office.rig.site = tmp_path / "renamed.toml"
    office.rig.site.write_text(text)
    office.rig.restart()


@pytest.fixture
def charged(make_office, tmp_path):
    """With a demand charge in the site file itself, so that it moves with its device's name."""
    site = tmp_path / "site.toml"
    site.write_text(
        SMALL.read_text().replace("[devices.grid]", "[devices.grid]\ndemand_charge.price_per_kw = 10")
    )
    return make_office(site=site)


@pytest.mark.parametrize("booked_before", [0, 2, 3], ids=lambda hours: f"{hours} steps booked before")
def test_a_renamed_supply_keeps_its_peak_and_its_meter(charged, tmp_path, booked_before):
    charged.meter([0], grid=300)
    charged.meter([1, 2])
    charged.decide(0)
    charged.book(booked_before)
    renamed(charged, tmp_path, grid="mains", gas="fuel")
    assert charged.state(3).devices["mains"].peak_kw == (300 if booked_before else 0)
    charged.samples("mains", [200] * 4 + [350] * 4, T0 + 3 * HOUR)
    charged.samples("fuel", [200] * 8, T0 + 3 * HOUR)
    charged.book(5)
    assert charged.column("cost", "demand_charge") == [3000, 0, 0, 0, 500]
    assert charged.column("carbon", "emitted_kg") == [190, 90, 90, 140, 215]
    assert set(charged.column("carbon", "basis")) == {"metered"}


def test_late_data_under_a_former_name_is_booked(charged, tmp_path):
    charged.meter([1, 2, 3])
    charged.meter([0], grid=None)
    charged.book(4)
    renamed(charged, tmp_path, grid="mains")
    charged.meter([0], grid=400)
    charged.book(4)
    assert charged.column("cost", "demand_charge") == [4000, 0, 0, 0]
    assert charged.state(4).devices["mains"].peak_kw == 400
    assert charged.rebook(0, 4, "--present-tariffs")["difference"].get("cost.total", 0) == 0
    assert charged.json("ledger")["total"]["supplies"]["mains"]["import_kwh"] == 700


def run_without_a_gas_meter(office, hours):
    for hour in hours:
        warnings = office.book(hour)
        office.decide(hour, gas=300 + hour)
        office.meter([hour], gas=None)
    return warnings


def test_a_host_that_comes_back_adopts_what_its_standby_booked(influx, make_office):
    database = on_influx(influx)
    first, standby = make_office(*database), make_office(*database)
    run_without_a_gas_meter(first, range(3))
    run_without_a_gas_meter(standby, range(3, 13))
    before = first.rig.stored("ledger", "entry")
    assert any(line.startswith("ledger_rebuilt") for line in run_without_a_gas_meter(first, [13]))
    assert first.rig.stored("ledger", "entry").items() >= before.items()
    assert first.column("carbon", "emitted_kg") == pytest.approx([110 + 0.2 * hour for hour in range(13)])


@pytest.mark.parametrize("has_unsent_steps", [False, True])
def test_a_restored_state_folder_overwrites_nothing(make_office, any_database, tmp_path, has_unsent_steps):
    office = make_office(*any_database)
    rig, state = office.rig, office.rig.settings.folder / "state.sqlite"
    run_without_a_gas_meter(office, range(3))
    if has_unsent_steps:
        rig.database.write = refusing
        assert any(line.startswith("store_unwritable") for line in office.book(3))
    rig.restart()
    shutil.copy(state, tmp_path / "backup")
    office.meter([2], gas=1000)
    run_without_a_gas_meter(office, range(3, 9))
    before = rig.stored("ledger", "entry")
    rig.close()
    shutil.copy(tmp_path / "backup", state)
    rig.restart()
    rig.cycle.outbox.drain()  # as in a cycle whose reads failed
    office.book(9)
    assert rig.stored("ledger", "entry").items() >= before.items()
    assert office.state(9).carbon.position_kg == pytest.approx(sum(office.column("carbon", "emitted_kg")))
    assert office.column("carbon", "emitted_kg")[2] == 250


def refusing(points):
    raise DatabaseError("the disk is full")


def test_steps_that_could_not_be_written_are_sent_later(make_office):
    office = make_office()
    office.meter(range(5))
    office.book(1)
    write, office.rig.database.write = office.rig.database.write, refusing
    office.book(2)
    office.book(3)
    office.rig.database.write = write
    assert office.book(5) == []
    assert office.column("carbon", "position_kg") == [90, 180, 270, 360, 450]


@pytest.mark.parametrize(
    ("decisions", "mean_kw"),
    [
        ({0: 300, 3300: 0}, 275),
        ({0: 100, 900: 500, 2700: 200}, 325),
        ({1800: 400}, 400),
        ({0: 900, 1200: 600, 600: 0}, 150),
    ],
    ids=["a restart at :55", "three", "the first comes late", "a clock that was set back"],
)
def test_each_setpoint_counts_for_the_time_that_it_held(make_office, decisions, mean_kw):
    office = make_office()
    office.meter([0], gas=None)
    for elapsed_s, kw in decisions.items():
        office.decide(0, elapsed_s, gas=kw)
        office.rig.restart()
    office.book(1)
    assert office.column("carbon", "emitted_kg") == pytest.approx([50 + 0.2 * mean_kw])


@pytest.mark.parametrize(("statuses", "starts"), [([1, 1, 1], 1), ([0, 1, 1], 1), ([1, 0, 1], 2)])
def test_commanded_starts_are_counted_and_not_averaged(make_office, statuses, starts):
    office = make_office()
    for index, on in enumerate(statuses):
        office.decide(0, 1200 * index, chp_on=on)
    office.book(1)
    assert office.column("cost", "start_stop") == [2 * starts]


def test_an_instruction_counts_only_from_when_it_was_given(make_office):
    office = make_office('loads.electricity.shift={ max_kw = 40, window = "01:00-07:00" }')
    office.decide(0, 2700, shifted_out_kw=40)
    office.book(1)
    assert office.state(1).devices["load_electricity"].owed_kwh == 10
