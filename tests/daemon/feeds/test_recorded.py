"""Replies that others recorded. The expected values were worked out from their text, not by the readers."""

import pytest
from pytest import approx

from tests.daemon.rig import at
from tests.support import reference

WEATHER = 'provider = "open_meteo", latitude = 50, longitude = 10'
ENTSOE = 'provider = "entsoe", zone = "DE-LU"'
RECORDED = [
    ("energycharts_2024-12.json", 'provider = "energy_charts", zone = "DE-LU"', 48,
     {"2024-12-09T23:00Z": 0.09285, "2024-12-11T16:00Z": 0.44508, "2024-12-11T22:00Z": 0.13596}),
    ("octopus_agile_46_slots.json", 'provider = "octopus", region = "C"', 46,
     {"2025-11-30T00:00Z": 0.1018, "2025-11-30T22:30Z": 0.1373}),
    ("octopus_agile_46_slots.json", 'provider = "octopus", region = "C", vat = true', 46,
     {"2025-11-30T00:00Z": 0.10689}),
    ("gb_carbon_national.json", 'provider = "gb_carbon"', 49,
     {"2017-10-01T11:30Z": 0.145, "2017-10-02T11:30Z": 0.155}),
    # Stamped an hour ahead of UTC. The sun of 09:00 there is the mean since 07:00 UTC.
    # An hour's temperature is the mean of those at its two ends: 3.2 and 2.3, then -0.7 and 0.9.
    ("openmeteo_2026-03.json", WEATHER, 72, {"2026-03-01T23:00Z": 2.75, "2026-03-02T07:00Z": 0.1}),
    ("openmeteo_2026-03.json", f'{WEATHER}, variable = "irradiance"', 72,
     {"2026-03-02T05:00Z": 0, "2026-03-02T06:00Z": 21.8, "2026-03-02T07:00Z": 101.2}),
    # The first auction only. Its 15th price is left out, since it repeats the 14th.
    ("entsoe_DE_2024-10_60M_15M.xml", ENTSOE, 48,
     {"2024-10-05T22:00Z": 0.06704, "2024-10-06T12:00Z": -0.00001, "2024-10-07T21:00Z": 0.07912}),
    # The second auction comes first in the file, with 102.1.
    ("entsoe_DE_2026-02_two_sequences.xml", ENTSOE, 192,
     {"2026-02-01T23:00Z": 0.10041, "2026-02-01T23:15Z": 0.10191, "2026-02-03T22:45Z": 0.08892}),
    # Two days of hours and two of quarters. On the last, positions 10 to 12 repeat the 9th.
    ("entsoe_ES_2025-10_switch.xml", ENTSOE.replace("DE-LU", "ES"), 2 * 24 + 2 * 96,
     {"2025-09-30T21:00Z": 0.1015, "2025-09-30T22:15Z": 0.10424, "2025-10-02T00:45Z": 0.095}),
]  # fmt: skip


@pytest.mark.parametrize(("file", "keys", "count", "expected"), RECORDED, ids=[case[0] for case in RECORDED])
def test_a_recorded_reply_gives_the_values_in_its_text(fed, web, file, keys, count, expected):
    web.answer = reference(f"feeds/{file}").read_bytes()
    rig = fed(keys)
    rig.fetch()
    stored = rig.prices()
    assert len(stored) == count
    assert {time: stored[at(time)] for time in expected} == approx(expected)


def test_recorded_carbon_also_gives_the_actual_values(fed, web):
    web.answer = reference("feeds/gb_carbon_national.json").read_bytes()
    rig = fed('provider = "gb_carbon"')
    rig.fetch()
    assert rig.prices("actual")[at("2017-10-02T11:30Z")] == approx(0.184)
