"""A hand-over to local control leaves none of iesd's commands in force, or an alarm says so."""

import pytest

from daemon.control.site_controller import SiteController
from daemon.links.bus import BusLink
from tests.daemon.simulation.stress.scenes import WORKS, broken_rules, fault, scenario, staged
from tests.daemon.simulation.stress.test_direct_devices import SITE, slots

HAND_OVER = fault("hand_over", start_s=30)
KILL = fault("kill", start_s=20, end_s=40)


@pytest.fixture
def site(tmp_path):
    """Its inverter has no heartbeat, and so keeps a setpoint for ever."""
    path = tmp_path / "site.toml"
    path.write_text(SITE.read_text().replace("heartbeat = { address = 0, function = 6 }\n", ""))
    return path


def alarms(stage):
    return {(alarm.code, alarm.subject) for alarm in stage.service.alarms.standing()}


def writes(stage, host=0):
    return {name: bus.write_counts for name, bus in stage.hosts[host].controller.links.buses.items()}


@pytest.mark.parametrize("others", [[], [KILL]], ids=["running", "killed"])
def test_each_point_is_released_and_then_left_alone(site, others):
    another_cycle = fault("override_off", "chp", start_s=70)
    with staged([HAND_OVER, another_cycle, *others], site=site) as stage:
        stage.run_to(19)
        assert {"battery", "chp", "boiler"} <= stage.station.setpoints.keys()
        stage.run_to(50)
        assert (stage.station.setpoints.keys() & {"battery", "chp", "boiler"}, slots(stage)) == (set(), set())
        released = writes(stage)
        stage.run_to(120)
        assert (writes(stage), alarms(stage)) == (released, set())
        assert max(count for counts in released.values() for count in counts.values()) == 1


@pytest.mark.parametrize("kind", ["link_down", "link_loses_writes"])
@pytest.mark.parametrize(("link", "device"), [("building", "chp"), ("inverter", "battery")])
def test_an_alarm_stands_until_the_release_arrives_also_after_a_restart(site, kind, link, device):
    faults = [HAND_OVER, fault(kind, link, start_s=25, end_s=140), fault("restart", start_s=100, end_s=101)]
    with staged(faults, site=site) as stage:
        for second in (90, 139):
            stage.run_to(second)
            assert ("hand_over_missed", link) in alarms(stage)
        stage.run_to(240)
        assert (device in stage.station.setpoints, slots(stage), alarms(stage)) == (False, set(), set())


def test_an_alarm_says_that_a_long_solve_holds_it_up(site, monkeypatch):
    with staged([fault("override_off", "chp", start_s=10), HAND_OVER], site=site) as stage:
        stage.run_to(9)
        monkeypatch.setattr("daemon.simulation.stress.host.SOLVE_S", 100)
        stage.run_to(90)
        assert ("hand_over_missed", "") in alarms(stage)


def test_a_point_with_no_absent_code_and_no_heartbeat_raises_the_alarm(site):
    site.write_text(site.read_text().replace("absent = -32768, ", ""))
    with staged([HAND_OVER], site=site) as stage:
        stage.run_to(90)
        assert ("hand_over_missed", "inverter") in alarms(stage)


@pytest.mark.parametrize("broker", [[], ["mqtt.host=127.0.0.1"]], ids=["database", "broker"])
def test_the_setpoints_of_a_killed_service_expire(tmp_path, broker):
    site = tmp_path / "site.toml"
    site.write_text(WORKS.read_text().partition("[links.plc]")[0])
    with staged([HAND_OVER, KILL], *broker, site=site) as stage:
        stage.run_to(29)
        assert stage.station.setpoints
        stage.run_to(160)
        assert stage.station.setpoints == {}


def test_a_standby_releases_nothing_until_it_takes_over(site):
    faults = [fault("second_service", start_s=10), fault("kill", start_s=29), HAND_OVER]
    with staged(faults, site=site) as stage:
        stage.run_to(35)
        stage.hosts[0].settings.folder.joinpath("holds.json").rename(
            stage.hosts[1].settings.folder / "holds.json"
        )
        stage.hosts[1].controller.update_settings(stage.hosts[1].settings)
        stage.hosts[1].set_clock(0.001)  # which starts a cycle
        stage.run_to(50)
        assert (stage.hosts[1].controller.is_handed_over, writes(stage, 1)) == (
            True,
            {"inverter": {}, "building": {}},
        )
        stage.run_to(130)
        assert ("battery" in stage.station.setpoints, slots(stage)) == (False, set())


def test_an_advisory_site_releases_nothing(site):
    with staged([HAND_OVER, KILL], site=site) as stage:
        stage.run_to(25)
        stage.hosts[0].reload(stage.hosts[0].settings.model_copy(update={"advisory": True}))
        stage.run_to(90)
        assert (writes(stage), len(slots(stage))) == ({"inverter": {}, "building": {}}, 4)


@pytest.mark.parametrize("how", ["stop", "reload", "single cycle"])
def test_a_device_without_a_watchdog_is_released_when_the_service_leaves_it(site, how):
    with staged([], site=site) as stage:
        stage.run_to(20)
        if how == "stop":
            stage.service.links.relinquish()
        elif how == "reload":
            stage.hosts[0].reload(stage.hosts[0].settings.model_copy(update={"advisory": True}))
        else:
            stage.service.links.close()
        stage.run_to(24)
        assert ("battery" in stage.station.setpoints) == (how == "single cycle")


def test_the_checker_notices_a_link_that_is_not_released(site, monkeypatch):
    scene = scenario(minutes=2, site=site)
    assert broken_rules(scene, [HAND_OVER], SiteController) == set()
    monkeypatch.setattr(BusLink, "release", lambda link: None)
    assert broken_rules(scene, [HAND_OVER], SiteController) == {"S6"}
