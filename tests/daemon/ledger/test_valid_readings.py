"""Energy and peak are as the valid readings give them. The grid's 120 kW emit 60 kg an hour."""

import pytest

from tests.daemon.ledger.office import COUNTER, PEAK, billed_by
from tests.daemon.rig import HOUR, T0

CAP = "devices.grid.import_max_kw={ series = 'cap' }"
PV = ["devices.pv={ type = 'renewable', available_kw.series = 'pv' }", "certificates.price=10"]


@pytest.fixture
def make(make_office):
    def make(*assignments):
        office = make_office(PEAK, *assignments)
        office.meter(range(40), grid=None, gas=0)
        office.rig.series(T0 - 24 * HOUR, cap=[1000] * 72, pv=[0] * 72)
        return office

    return make


def booked(office):
    return office.column("carbon", "emitted_kg"), sum(office.column("cost", "demand_charge"))


@pytest.mark.parametrize("limit", [[], [CAP]], ids=["fixed", "a series"])
@pytest.mark.parametrize("bad", [[4294967.295], [1999], [52_000], [3e7] * 3, [-5000]], ids=str)
def test_absurd_samples_are_left_out(make, limit, bad):
    office = make(*limit)
    office.samples("grid", [120] * 17 + bad + [120] * 19, every=300)
    assert any(line.startswith("reading_refused: telemetry.grid") for line in office.book(3))
    assert booked(office) == (pytest.approx([60] * 3), pytest.approx(1200))


@pytest.mark.parametrize("bad", [4294967.295, 52_000])
def test_an_absurd_sample_earns_no_certificates(make, bad):
    office = make(*PV)
    office.meter(range(3))
    office.samples("pv", [0] * 17 + [bad] + [0] * 19, every=300, field="output_kw")
    office.book(3)
    assert office.column("certificates", "earned") == [0, 0, 0]


def test_sun_beyond_its_forecast_and_import_beyond_a_curtailment_order_are_true(make):
    office = make(CAP, *PV)
    office.rig.series(T0, cap=[0] * 3, pv=[10] * 3)
    office.meter(range(3), grid=120, gas=0)
    office.samples("pv", [0, 0, 40, 80] + [100] * 8, field="output_kw")
    office.rig.series(T0, "actual", power=[200] * 3)
    assert office.book(3) == []
    assert office.column("certificates", "earned") == pytest.approx([0.03, 0.1, 0.1])


@pytest.mark.parametrize("limit", [[], [CAP]], ids=["fixed", "a series"])
def test_a_lasting_reading_above_the_limit_is_booked_but_not_as_metered(make, limit):
    office = make(*limit)
    office.samples("grid", [120] * 4 + [1600] * 4 + [120] * 5)
    assert any("above import_max_kw of 1000" in line for line in office.book(3))
    assert booked(office) == ([60, 800, 60], 16000)
    assert office.column("carbon", "basis") == ["metered", "estimated", "metered"]


def counting(start_kwh=50_000, glitch=(), at=17, wraps_at=float("inf"), hours=4):
    """10 kWh every five minutes. `glitch` holds functions of the true total."""
    totals = [(start_kwh + 10 * index) % wraps_at for index in range(12 * hours + 1)]
    totals[at : at + len(glitch)] = [shown(total) for shown, total in zip(glitch, totals[at:], strict=False)]
    return totals


COUNTERS = {
    "spikes once": counting(glitch=[lambda kwh: kwh + 150]),
    "spikes absurdly": counting(glitch=[lambda kwh: 9e8]),
    "is too high for a while": counting(glitch=[lambda kwh: kwh + 7000] * 5),
    "is too low for a while": counting(glitch=[lambda kwh: kwh - 7000] * 5),
    "shows no data for an hour": counting(glitch=[lambda kwh: 429496729.5] * 13),
    "shows an odd code for an hour": counting(glitch=[lambda kwh: 87654321] * 13),
    "shows a low code": counting(glitch=[lambda kwh: -1] * 13),
    "shows a code twice": counting(glitch=[lambda kwh: 777777, lambda kwh: kwh] * 2),
    "wraps at five digits": counting(99_805, wraps_at=100_000),
    "wraps at 16 bits": counting(65_315, wraps_at=2**16),
    "wraps at 32 bits of Wh": counting(4_294_800, wraps_at=2**32 / 1000),
    "counts through a code": counting(65_335),
}


@pytest.mark.parametrize("cycles", [[4], range(5)], ids=["at once", "step by step"])
@pytest.mark.parametrize("totals", COUNTERS.values(), ids=COUNTERS)
def test_a_counter_loses_and_gains_no_energy(make, totals, cycles):
    office = make(COUNTER)
    office.totals(totals)
    for hour in cycles:
        office.book(hour)
    assert booked(office) == (pytest.approx([60] * 4), pytest.approx(1200))


@pytest.mark.parametrize("code", [429496729.5, 87654321])
def test_a_counter_is_not_metered_during_a_long_glitch_and_is_mended_after_it(make, code):
    office = make(COUNTER)
    office.totals(counting(glitch=[lambda kwh: code] * 12 * 14, at=25, hours=18))
    for hour in range(16):
        office.book(hour)
    assert office.column("carbon", "basis") == ["metered"] * 2 + ["estimated"] * 13
    office.book(18)
    assert booked(office) == (pytest.approx([60] * 18), pytest.approx(1200))


@pytest.mark.parametrize("limit_kw", [150, 200, 300])
def test_the_ticks_of_a_coarse_counter_are_no_spikes(make, limit_kw):
    office = make(COUNTER, f"devices.grid.import_max_kw={limit_kw}")
    office.totals([5000 + tick // 3 for tick in range(721)], every=10)  # 1 kWh in 10 s would be 360 kW
    assert office.book(2) == []
    assert booked(office) == (pytest.approx([60] * 2), pytest.approx(1200))


def test_noise_around_the_limit_is_not_suspect(make):
    office = make()
    office.samples("grid", [900, 1100] * 60, every=60)
    assert (office.book(2), office.column("carbon", "emitted_kg")) == ([], [500, 500])


def test_a_gas_counter_wraps_in_its_own_unit(make):
    office = make('telemetry.grid.import_kw={ measurement = "meters", counter = true, scale = 10.5 }')
    office.totals([(9_980 + index) % 10_000 for index in range(37)])
    office.book(3)
    assert office.column("carbon", "emitted_kg") == pytest.approx([63] * 3)


@pytest.mark.parametrize("cycles", [[8], range(9)], ids=["at once", "step by step"])
def test_a_counter_that_is_logged_on_change_stands_still_in_between(make, cycles):
    office = make(COUNTER.replace("true", "true, on_change = true"))
    office.totals([*range(50_000, 50_130, 10), *[None] * 72, *range(50_130, 50_250, 10)])
    assert [line for hour in cycles for line in office.book(hour)] == []
    assert office.column("carbon", "emitted_kg") == pytest.approx([60, 0, 0, 0, 0, 0, 0, 60])
    assert set(office.column("carbon", "basis")) == {"metered"}


def test_changes_that_were_not_logged_make_no_peak(make):
    office = make(COUNTER.replace("true", "true, on_change = true"))
    office.totals([kwh if not 13 <= index < 36 else None for index, kwh in enumerate(counting())])
    office.book(4)
    assert booked(office) == (pytest.approx([60] * 4), pytest.approx(1200))
    assert office.column("carbon", "basis") == ["metered", "estimated", "estimated", "metered"]


ONE_QUARTER = [100] * 12 + [400] * 3 + [100] * 22


@pytest.mark.parametrize("as_counter", [False, True], ids=["power", "counter"])
@pytest.mark.parametrize(
    ("step_minutes", "interval_minutes", "peak_kw"),
    [(60, 15, 400), (60, 30, 250), (60, 20, 325), (15, 60, 175), (15, 20, 325), (30, 5, 400)],
)
def test_the_peak_is_booked_by_the_bills_interval(make, as_counter, step_minutes, interval_minutes, peak_kw):
    mapping = [COUNTER] if as_counter else []
    office = make(f"horizon.step_minutes={step_minutes}", billed_by(interval_minutes), *mapping)
    office.samples("grid", ONE_QUARTER, every=300)
    office.totals([1000 + sum(ONE_QUARTER[:index]) / 12 for index in range(37)])
    for step in range(180 // step_minutes + 1):
        office.book(step * step_minutes / 60)
    assert sum(office.column("cost", "demand_charge")) == pytest.approx(10 * peak_kw)
    assert office.state(3).devices["grid"].peak_kw == pytest.approx(peak_kw)
    assert set(office.column("carbon", "basis")) == {"metered"}


def test_a_meter_that_is_slower_than_the_bill_gives_only_an_estimate_of_the_peak(make):
    office = make(billed_by(15))
    office.samples("grid", [100, 175, 100, 100, 100], every=HOUR)
    assert any(line.endswith("grid.import_15min_kw") for line in office.book(4))
    assert sum(office.column("cost", "demand_charge")) == 1750


def test_a_fully_metered_carrier_shows_how_far_its_balance_is_from_closing(make_office):
    office = make_office()
    office.meter(range(2), grid=100, gas=260)
    flows = {"chp": {"power_kw": 100, "fuel_kw": 250}, "battery": {"charge_kw": 20, "discharge_kw": 0}}
    for device, fields in (flows | {"boiler": {"heat_kw": 0}}).items():
        for field, kw in fields.items():
            office.samples(device, [kw] * 8, field=field)
    office.rig.series(T0, "actual", power=[175], heat=[150])
    office.book(2)
    rows = office.json("ledger", "--by", "step")["rows"]
    # The CHP's heat has no meter, and nor has the second hour's electric load.
    assert [row["imbalance_kwh"] for row in rows] == [{"electricity": 5, "gas": 10}, {"gas": 10}]
    assert office.column("imbalance", "kw", carrier="gas") == [10, 10]
