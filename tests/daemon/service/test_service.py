"""The real process, with its real scheduler, on a clock that the tests move."""

import json
import os
import signal
import socket
import time
from contextlib import closing, suppress

import psutil
import pytest
import time_machine

from daemon.service.fleet import Fleet
from daemon.service.routes import health
from daemon.settings.site_file import Overrides
from tests.daemon.rig import HOUR, SMALL, T0, iesd
from tests.daemon.running import service
from tests.servers import wait_for
from tests.support import PATIENCE_S

pytestmark = pytest.mark.slow


@pytest.fixture
def site(rig, tmp_path):
    """A file for the rig's site, whose journal is left to the service."""
    rig.journal.close()
    file = tmp_path / "site.toml"
    file.write_text(f'extends = "{SMALL}"\nstate_dir = "{rig.settings.state_dir}"\n')
    return file


def test_it_cycles_at_start_up_and_at_each_boundary_and_ends_cleanly(rig, site, tmp_path):
    address = f"@iesd-test-{os.getpid()}"
    environment = {"NOTIFY_SOCKET": address, "TZ": "Asia/Kathmandu", "IESD_STORE__TOKEN": "s3cret"}
    with (
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd,
        service(tmp_path, T0 + 600, site, **environment) as running,
    ):
        systemd.bind("\0" + address[1:])
        systemd.settimeout(PATIENCE_S)
        assert [systemd.recv(99) for _ in range(2)] == [b"READY=1", b"WATCHDOG=1"]
        running.wait("cycle complete", cycle="2024-03-12T00:00:00Z")
        running.set_clock(T0 + HOUR - 1)
        running.wait("cycle complete", cycle="2024-03-12T01:00:00Z")
        running.set_clock(T0 + 2 * HOUR + 900)  # as after a suspend
        running.wait("cycle complete", cycle="2024-03-12T02:00:00Z")

        assert running.request("/healthz")[0] == 200
        wait_for(
            lambda: 'iesd_cycles_total{site="small",source="optimal"} 3.0' in running.request("/metrics")[1],
            "metrics",
        )
        assert running.request("/healthz", b"x")[0] == 501
        assert {link.laddr.ip for link in psutil.Process(running.process.pid).net_connections()} == {
            "127.0.0.1"
        }
        second = iesd("run", site, "--once")
        assert (second.returncode, "already running" in second.stderr) == (2, True)
        children = psutil.Process(running.process.pid).children()
        assert children
        assert "s3cret" not in repr([(child.environ(), child.cmdline()) for child in children])

        running.process.send_signal(signal.SIGTERM)
        assert running.process.wait(PATIENCE_S) == 0
    assert list(rig.stored("setpoint", "source", device="chp")) == [T0, T0 + HOUR, T0 + 2 * HOUR]
    assert rig.stored("cycle", "ran_at")[T0 + HOUR] >= T0 + HOUR
    assert all(line["site"] == "small" and "cycle" in line for line in running.lines())


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def test_sighup_applies_good_files_and_keeps_the_old_settings_for_bad_ones(rig, site, tmp_path):
    good, other = site.read_text(), tmp_path / "other.toml"
    other.write_text("not toml")
    with service(tmp_path, T0 + 60, site, other) as running:
        running.wait("site file refused; the site is left out")
        running.wait("cycle complete", site="small")
        assert rig.stored("setpoint", "on", device="chp") == {T0: 1}

        site.write_text(good + "devices.chp.in_service = 0\n")
        other.write_text(good + 'name = "other"\ntimezone = "Asia/Kathmandu"\nhorizon.step_minutes = 30\n')
        running.process.send_signal(signal.SIGHUP)
        running.wait("cycle complete", 2, site="small")
        running.wait("cycle complete", site="other", cycle="2024-03-11T23:45:00Z")
        assert rig.stored("setpoint", "on", device="chp") == {T0: 0}
        running.set_clock(T0 + 900)
        running.wait("cycle complete", site="other", cycle="2024-03-12T00:15:00Z")

        site.write_text(good + "devices.chp.in_servce = 1\n")
        running.process.send_signal(signal.SIGHUP)
        assert "in_servce" in running.wait("site file refused; keeping the old settings")["reason"]
        running.set_clock(T0 + HOUR)
        assert running.wait("cycle complete", 3, site="small")["source"] == "optimal"
        assert rig.stored("setpoint", "on", device="chp") == {T0: 0, T0 + HOUR: 0}
        children = psutil.Process(running.process.pid).children()
    wait_for(lambda: all(map(has_ended, children)), "the workers to end with their killed parent")


def test_a_dead_database_holds_up_no_other_site(rig, site, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        stuck = tmp_path / "stuck.toml"
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        database_table = f'store = {{ url = "{url}", timeout_s = {2 * PATIENCE_S} }}'  # outlasts each wait
        stuck.write_text(f'{site.read_text()}name = "stuck"\n{database_table}\n')
        with service(tmp_path, T0, stuck, site) as running:
            assert running.wait("cycle complete")["site"] == "small"
            running.set_clock(T0 + 2 * HOUR + 60)
            assert running.wait("cycle complete", 2)["site"] == "small"
            status, body = running.request("/healthz")
            assert status == 503
            assert {name: report["healthy"] for name, report in json.loads(body)["sites"].items()} == {
                "stuck": False,
                "small": True,
            }
            running.process.send_signal(signal.SIGTERM)
            assert running.process.wait(PATIENCE_S) == 0


def test_health_fails_after_two_steps_without_a_cycle_and_shows_the_plans_age(site):
    with time_machine.travel(T0, tick=False) as clock:
        fleet = Fleet([site], Overrides())
        try:
            fleet.runners[site].run_cycle(T0)
        finally:
            fleet.close()
        clock.shift(2 * HOUR)
        assert health(fleet)[0] == 200
        clock.shift(1)
        status, _, body = health(fleet)
    assert (status, json.loads(body)["sites"]["small"]["plan_age_s"]) == (503, 2 * HOUR + 1)


def test_two_sites_may_not_share_a_name(site, tmp_path):
    twin = tmp_path / "twin.toml"
    twin.write_text(site.read_text() + 'store.database = "elsewhere"\n')
    fleet = Fleet([site, twin], Overrides())
    fleet.close()
    assert list(fleet.runners) == [site]
    assert "give each site its own name" in fleet.refused[twin]


def test_the_service_monitors_between_cycles_and_shows_it_in_the_metrics(rig, site, tmp_path):
    rig.report(T0, "battery", soc=0.5, manual=1)
    with service(tmp_path, T0, site, "--set", "supervision.look_every_s=1") as running:
        running.wait("cycle complete")
        rig.report(T0 + 1, "boiler", in_service=0)
        running.wait("cycle complete", trigger="boiler has tripped", cycle="2024-03-12T00:00:00Z")
        wait_for(lambda: 'iesd_not_following{site="small"} 1.0' in running.request("/metrics")[1], "metrics")


def test_cycles_go_on_after_the_clock_is_set_back_and_nothing_of_the_future_stays(rig, site, tmp_path):
    rig.report(T0 + 8 * HOUR, "battery", soc=0.5)
    with service(tmp_path, T0 + 8 * HOUR + 60, site) as running:
        running.wait("cycle complete", cycle="2024-03-12T08:00:00Z")
        for hour, seconds in ((0, 120), (1, 5), (2, 5)):
            running.set_clock(T0 + hour * HOUR + seconds)
            running.wait("cycle complete", cycle=f"2024-03-12T0{hour}:00:00Z")
        wait_for(lambda: running.request("/healthz")[0] == 200, "health")
        assert json.loads(running.request("/healthz")[1])["sites"]["small"]["plan_age_s"] >= 0
    assert list(rig.stored("setpoint", "source", device="chp")) == [T0, T0 + HOUR, T0 + 2 * HOUR]
    assert max(rig.stored("plan", "on", device="chp")) == T0 + 7 * HOUR


def test_neither_clock_can_make_a_silent_site_healthy(site, monkeypatch):
    with time_machine.travel(T0, tick=False) as clock, closing(Fleet([site], Overrides())) as fleet:
        fleet.runners[site].run_cycle(T0)
        clock.shift(-600)
        assert health(fleet)[0] == 503
        clock.shift(600)
        assert health(fleet)[0] == 200
        later = time.monotonic() + 3 * HOUR
        monkeypatch.setattr("daemon.runtime.time.monotonic", lambda: later)
        assert health(fleet)[0] == 503
        monkeypatch.undo()
