"""Alarms of the whole service, with a simulated plant and simulated addresses."""

import pytest

from daemon.control.history import read_history
from daemon.control.operator_actions import OperatorActions, new_override
from daemon.control.operator_overrides import WHOLE_PLANT, read_operator_overrides
from daemon.control.site_controller import SiteController
from daemon.database.base import FOREVER
from tests.daemon.rig import T0
from tests.daemon.simulation.stress.scenes import WORKS, broken_rules, fault, scenario, staged

ADDRESS = "notify.urls=['json://127.0.0.1:9']"
TRIPPED, CLEARED = "works: High alarm: chp has tripped", "works: Cleared: chp has tripped"


def titles(stage, address="address 1"):
    return [received.message.title for received in stage.wiring.inboxes.received[address]]


def standing(stage, host=0):
    return [(alarm.code, alarm.subject) for alarm in stage.hosts[host].controller.alarms.standing()]


def actions(stage, host=0):
    return OperatorActions(stage.hosts[host].settings, "anna", "a good reason", stage.now)


def test_a_trip_is_sent_once_within_a_minute_outlasts_a_restart_and_clears():
    faults = [fault("trip", "chp", start_s=60, end_s=300), fault("restart", start_s=150, end_s=151)]
    with staged(faults, ADDRESS) as stage:
        stage.run_to(120)
        (before,) = stage.service.alarms.standing()
        assert titles(stage) == [TRIPPED]
        actions(stage).acknowledge([before])
        stage.run_to(290)
        (after,) = stage.service.alarms.standing()
        assert (after.since, after.acknowledgement.who) == (before.since, "anna")
        stage.run_to(360)
        assert (titles(stage), standing(stage)) == ([TRIPPED, CLEARED], [])
        history = read_history(stage.service.settings, stage.wiring.database, T0, FOREVER)
        assert [entry.kind for entry in history if entry.alarm] == ["alarm", "acknowledged", "cleared"]
        assert [entry.text for entry in history if not entry.alarm] == [
            "chp has tripped",
            "chp is back in service",
        ]
        assert list(stage.stored("alarms", "high").values())[-1] == 0


def test_a_standby_sends_nothing_and_takes_over_the_writers_alarms():
    faults = [
        fault("second_service", start_s=30),
        fault("trip", "chp", start_s=60, end_s=330),
        fault("kill", start_s=150),
    ]
    with staged(faults, ADDRESS) as stage:
        stage.run_to(120)
        assert standing(stage, host=1) == [("tripped", "chp")]
        actions(stage, host=1).acknowledge(stage.hosts[1].controller.alarms.standing())
        stage.run_to(149)
        assert stage.service.alarms.standing()[0].acknowledgement.who == "anna"
        stage.run_to(390)
        assert titles(stage) == [TRIPPED, CLEARED]


@pytest.mark.parametrize(
    ("cause", "alarm"),
    [(fault("link_down", "plc"), ("link_down", "plc")), (fault("database_down"), ("store_unwritable", ""))],
)
def test_one_cause_gives_one_alarm(cause, alarm):
    with staged([cause]) as stage:
        stage.run_to(16 * 60)
        assert standing(stage) == [alarm]


def test_a_critical_alarm_is_repeated_until_it_is_acknowledged():
    with staged([fault("link_down", "plc", start_s=10)], ADDRESS, "notify.repeat_minutes=1") as stage:
        stage.run_to(120)
        actions(stage).acknowledge(stage.service.alarms.standing())
        stage.run_to(300)
        assert titles(stage) == [
            "works: Critical alarm: Link plc is down",
            "works: Still not acknowledged: Link plc is down",
        ]


def test_a_lost_poll_is_no_alarm_and_a_flapping_link_does_not_chatter():
    flaps = [fault("link_down", "plc", start_s=start, end_s=start + 25) for start in range(100, 500, 60)]
    with staged([fault("link_down", "plc", start_s=30, end_s=34), *flaps], ADDRESS) as stage:
        stage.run_to(99)
        assert titles(stage) == []
        stage.run_to(800)
        assert [title.split(": ")[1] for title in titles(stage)] == ["Critical alarm", "Cleared"] * 2


def test_an_address_that_hangs_holds_up_nothing_and_hears_of_it_later():
    faults = [
        fault("address_hangs", "address 1", start_s=10, end_s=200),
        fault("trip", "chp", start_s=30, end_s=90),
    ]
    with staged(faults, "notify.urls=['json://127.0.0.1:9/a', 'json://127.0.0.1:9/b']") as stage:
        stage.run_to(190)
        heard = "".join(received.message.body for received in stage.wiring.inboxes.received["address 2"])
        assert (titles(stage, "address 2")[0], heard.count("Cleared: chp has tripped")) == (TRIPPED, 1)
        assert standing(stage) == [("notify_failed", "address 1")]
        stage.run_to(330)
        assert "Cleared: chp has tripped" in stage.wiring.inboxes.received["address 1"][0].message.body
        assert standing(stage) == []


def test_what_the_rate_limit_holds_back_goes_in_one_later_message():
    faults = [fault("trip", "chp", start_s=10, end_s=70), fault("link_down", "plc", start_s=130, end_s=170)]
    with staged(faults, ADDRESS, "notify.messages_per_hour=2") as stage:
        stage.run_to(1800)
        assert titles(stage) == [TRIPPED, CLEARED]
        stage.run_to(1860)
        assert titles(stage)[2:] == ["works: Cleared: Link plc is down"]


def test_a_lesser_alarm_is_not_sent():
    with staged([fault("trip", "chp", start_s=10)], ADDRESS, "notify.lowest_priority=critical") as stage:
        stage.run_to(70)
        assert (standing(stage), titles(stage)) == ([("tripped", "chp")], [])


@pytest.mark.parametrize("has_link", [True, False])
def test_the_plant_is_handed_to_local_control_and_back(has_link, tmp_path):
    site = tmp_path / "site.toml"
    site.write_text(WORKS.read_text() if has_link else WORKS.read_text().partition("[links.plc]")[0])
    with staged([fault("restart", start_s=200, end_s=201)], site=site) as stage:
        stage.run_to(30)
        assert stage.station.setpoints
        actions(stage).hand_over()
        for second in (170, 260):
            stage.run_to(second)
            assert (stage.station.setpoints, standing(stage)) == ({}, [])
        actions(stage).take_back()
        stage.run_to(290)
        assert stage.setpoint("boiler", "heat_kw") is not None
        assert standing(stage) == []


def test_a_hand_over_outlasts_a_restart_with_a_damaged_file():
    with staged([fault("kill", start_s=45, end_s=61)]) as stage:
        stage.run_to(30)
        actions(stage).hand_over()
        stage.run_to(50)
        (stage.hosts[0].settings.folder / "holds.json").write_text("{")
        stage.run_to(200)
        assert stage.station.setpoints == {}
        assert [code for code, _ in standing(stage)] == ["hold_ignored"]


@pytest.mark.parametrize(
    ("lost", "is_killed"),
    [("holds.json", False), ("holds*", False), ("holds*", True), ("holds.[js][sp]*", True)],
)
def test_deleted_files_take_no_plant_back(lost, is_killed):
    with staged([fault("kill", start_s=50, end_s=55)] if is_killed else []) as stage:
        stage.run_to(10)
        actions(stage).hand_over()
        stage.run_to(52)
        for path in stage.hosts[0].settings.folder.glob(lost):
            path.unlink()
        for second in range(53, 90):
            stage.run_to(second)
            assert stage.setpoint("boiler", "heat_kw") is None
        assert stage.service.is_handed_over
        if (lost, is_killed) != ("holds*", True):  # which is a new host, as far as it can tell
            assert standing(stage) == [("hold_ignored", "")]


@pytest.mark.parametrize("damaged", ["holds.json", "holds*"])
def test_another_hosts_override_is_followed_in_spite_of_a_damaged_file(damaged):
    with staged([fault("second_service", start_s=10)]) as stage:
        stage.run_to(15)
        actions(stage).set_override("battery", new_override(stage.site, False, T0, FOREVER, stage.now))
        stage.run_to(50)
        for path in stage.hosts[0].settings.folder.glob(damaged):
            path.write_text("{")
        actions(stage, host=1).hand_over()
        stage.run_to(95)
        assert (stage.service.is_handed_over, standing(stage)) == (True, [("hold_ignored", "")])
        assert read_operator_overrides(stage.hosts[0].settings).keys() == {"battery", WHOLE_PLANT}


def test_database_alarms_clear_once_it_answers():
    with staged(
        [fault("database_down", start_s=10, end_s=100), fault("override_off", "chp", start_s=20)]
    ) as stage:
        stage.run_to(99)
        assert standing(stage) == [("store_unwritable", "")]
        stage.run_to(160)
        assert (standing(stage), stage.events()) == ([], set())


def test_the_checker_notices_a_hand_over_that_is_ignored():
    def deaf(settings, solve, ports):
        controller = SiteController(settings, solve, ports)
        controller.apply_operator_overrides = lambda: None
        return controller

    scene, faults = scenario(minutes=5), [fault("hand_over", start_s=10)]
    assert broken_rules(scene, faults, deaf) == {"S6"}
    assert broken_rules(scene, faults, SiteController) == set()


def test_the_checker_notices_an_alarm_that_is_not_sent():
    def mute(settings, solve, ports):
        ports.notify = lambda url, message: None
        return SiteController(settings, solve, ports)

    scene = scenario(ADDRESS, "notify.messages_per_hour=3600", minutes=4)
    assert broken_rules(scene, [fault("trip", "chp", start_s=10)], mute) == {"S7"}
