"""Operator overrides: `iesd hold`, and a site's runner that applies them."""

from contextlib import closing

import pytest
import time_machine

from daemon.control.history import read_history
from daemon.service.runner import Runner
from daemon.solving.job import solve_here
from tests.daemon.rig import T0, codes


@pytest.fixture
def site(make_rig, cli):
    """Power is so dear that the CHP runs unless it is held."""
    rig = make_rig("supervision.replans_per_hour=0", "devices.chp.min_down_hours=0")
    rig.steady(price=0.5)
    rig.ready()
    rig.journal.close()
    rig.hold = lambda *words: cli("hold", rig.site, *words, *rig.flags)
    rig.runner = lambda: closing(Runner(rig.settings, solve_here))
    with time_machine.travel(T0, tick=False) as rig.clock:
        yield rig


def test_an_override_replans_at_once_outlasts_a_restart_and_can_be_released(site):
    def chp_plan(runner, minute, on):
        site.clock.move_to(T0 + 60 * minute)
        site.report(T0 + 60 * minute, "chp", on=on)
        if runner.last:
            runner.apply_operator_overrides()
        else:
            runner.run_cycle(T0 + 60 * minute)
        assert site.stored("setpoint", "on", device="chp")[T0] == runner.last.decision.step["chp"]["on"]
        return runner.last.decision.plan.devices["chp"]["on"][:3].tolist()

    with site.runner() as runner:
        assert chp_plan(runner, 0, 0) == [1, 1, 1]
        assert (
            "chp is held off until 2024-03-12 03:00"
            in site.hold("chp", "off", "--until", "2024-03-12T03:00")[1]
        )
        assert chp_plan(runner, 2, 1) == [0, 0, 1]
        last = runner.last
        runner.apply_operator_overrides()
        assert runner.last is last
    with site.runner() as runner:
        assert chp_plan(runner, 4, 0) == [0, 0, 1]
        assert site.hold("chp", "release")[0] == 0
        assert chp_plan(runner, 6, 0) == [1, 1, 1]


def test_a_scheduled_override_is_planned_around_and_outlasts_another_of_its_device(site):
    listed = site.hold(
        "chp", "off", "--from", "2024-03-12T05:00", "--until", "2024-03-12T06:00", "--reason", "oil"
    )[1]
    assert "chp is held off from 2024-03-12 05:00 until 2024-03-12 06:00" in listed
    assert "release that override first" in site.hold("chp", "on", "--until", "2024-03-13")[2]
    assert site.hold("chp", "off", "--until", "2024-03-12T02:00")[1].count("is held") == 2
    with site.runner() as runner:
        assert runner.run_cycle(T0).decision.plan.devices["chp"]["on"].tolist() == [0, 1, 1, 1, 0, 1]
    assert "from 2024-03-12 05:00" in site.hold("chp", "release")[1]
    assert "No device is held" in site.hold("chp", "release", "--from", "2024-03-12T05:00")[1]
    first, *others = read_history(site.settings, site.database, T0, T0 + 1)
    assert (first.kind, first.why, bool(first.who), len(others)) == ("override", "oil", True, 3)


def test_a_damaged_file_leaves_the_overrides_standing_and_says_so(site):
    site.hold("chp", "off", "--until", "2024-03-13")
    with site.runner() as runner:
        (site.settings.folder / "holds.json").write_text("{")
        outcome = runner.run_cycle(T0)
    assert (outcome.decision.step["chp"]["on"], "hold_ignored" in codes(outcome)) == (0, True)
    assert (site.settings.folder / "holds.damaged.json").read_text() == "{"


def test_whoever_deletes_the_file_is_told_how_to_release_an_override(site):
    site.hold("chp", "off", "--until", "2024-03-13")
    (site.settings.folder / "holds.json").unlink()
    listed = site.hold()[1]
    assert ("iesd hold SITE DEVICE release" in listed, "chp is held off" in listed) == (True, True)
    site.hold("chp", "release")
    (site.settings.folder / "holds.json").unlink()
    assert site.hold()[1] == "No device is held by this command.\n"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("chp off", "needs --until"),
        ("chp", "say on, off or release"),
        ("chp on --until 2024-03-11", "has passed"),
        ("kettle off --until 2024-03-13", "no device"),
        ("battery on --until 2024-03-13", "cannot be held on"),
        ("chp release", "no hold on chp"),
        ("chp off --from 2024-03-14 --until 2024-03-13", "after the start"),
        ("--from 2024-03-14", "needs a device"),
        ("--local-control off", "has not been handed"),
    ],
)
def test_an_override_that_cannot_be_is_refused(site, words, message):
    code, _, errors = site.hold(*words.split())
    assert (code, message in errors) == (2, True)
    assert "No device is held" in site.hold()[1]
