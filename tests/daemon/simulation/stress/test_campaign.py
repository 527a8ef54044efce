"""A short campaign, and the seeds that once broke a safety rule."""

from dataclasses import replace

import pytest

from daemon.settings.site_file import load_settings
from daemon.simulation.stress.faults import Fault, draw_faults
from daemon.simulation.stress.run import play
from daemon.simulation.stress.scenario import Scenario
from tests.support import ROOT

pytestmark = pytest.mark.slow
TWO, IMPORT_ONLY = "tests/cases/two-batteries.toml", "tests/cases/import-only.toml"
NOTIFIED, DIRECT = "tests/cases/works-notified.toml", "tests/cases/direct-devices.toml"
# The site, the seed and the run's hours; then how many of them it takes, and what went wrong.
ONCE_FAILED = [
    (TWO, 0, 2, 1, "a new plan dropped the balancing, and a boiler in manual left heat unmet"),
    (TWO, 2, 2, 0.65, "a late battery meter made it hunt"),
    (TWO, 7, 2, 0.8, "a reversed meter ran away"),
    (TWO, 9, 2, 0.25, "one battery charged from the other"),
    (TWO, 13, 2, 0.65, "a late grid meter made it hunt"),
    (TWO, 16, 2, 0.75, "a burner's rest stopped the boiler"),
    (TWO, 18, 2, 1.6, "the warning of a wrong forecast never cleared"),
    (TWO, 25, 2, 0.4, "a unit was blamed for writes that its link lost"),
    (IMPORT_ONLY, 3, 2, 0.25, "an import of zero counted as balance"),
    (IMPORT_ONLY, 7, 2, 0.8, "a unit kept its minimum run time against an override"),
    ("config/campus.toml", 1002, 8, 3.3, "the simulated feed spoilt its own past"),
    ("config/campus.toml", 1005, 8, 1.8, "a unit was blamed while the host's clock was behind"),
    ("config/park.toml", 114, 5, 4.7, "a battery that the plant balances was charged past its SoC limit"),
    ("config/park.toml", 3024, 8, 0.5, "a Kalina unit was blamed for the boiler's lack of waste heat"),
    ("config/park.toml", 3026, 8, 0.35, "so it was at a small setpoint"),
    (DIRECT, 2, 3, 2.7, "an overload of about twice the limit was left out of the ledger"),
    ("config/hospital.toml", 7004, 8, 6.6, "the checker wanted fuel booked that fell between two readings"),
    (NOTIFIED, 534, 3, 0.6, "a dead database was not announced while the plant was handed over"),
]


def violations(site, seed, hours, played_hours):
    scenario = Scenario.of(load_settings(ROOT / site), seed, hours)
    faults = draw_faults(scenario.site, seed, scenario.start, scenario.end)
    return [
        violation.to_dict() for violation in play(replace(scenario, hours=played_hours), faults).violations
    ]


@pytest.mark.parametrize("run", ONCE_FAILED, ids=lambda run: run[-1])
def test_a_seed_that_once_failed_holds(run):
    assert violations(*run[:-1]) == []


@pytest.mark.parametrize(
    ("site", "seed"), [("config/campus.toml", 1), ("config/german-chp.toml", 2), (TWO, 3)]
)
def test_a_short_campaign_finds_no_violation(site, seed):
    assert violations(site, seed, 3, 3) == []


def test_a_battery_that_runs_empty_in_manual_blames_no_link():
    """Seed 3123, reduced to the one fault that it needed."""
    scenario = replace(Scenario.of(load_settings(ROOT / DIRECT), 3123, 8), hours=2.5)
    manual = Fault("manual", "battery", scenario.start + 6609, scenario.end + 60)
    assert play(scenario, [manual]).violations == []
