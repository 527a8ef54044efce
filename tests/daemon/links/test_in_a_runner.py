"""A site's runner with a link: which cycles reach the plant, and what goes on without the database."""

import resource
from contextlib import closing

import pytest
from pytest import approx

from daemon.service.runner import Runner
from daemon.solving.job import solve_here
from tests.daemon.rig import T0, codes, on_influx
from tests.servers import Influx
from tests.support import free_port

pytestmark = pytest.mark.slow


@pytest.fixture
def site(make_rig, modbus, clock):
    def make(*assignments, **uses):
        modbus.clear()
        modbus["soc"] = 500
        rig = make_rig(modbus.link(**uses), *assignments)
        rig.steady(price=0.01)
        rig.journal.close()
        return rig

    return make


def test_a_single_run_reads_and_writes_once_and_only_for_the_present(site, modbus, cli):
    rig = site()
    for time in ("2024-03-12T02:00Z", "2024-03-11T23:59:50Z"):
        assert cli("run", rig.site, "--once", "--at", time, *rig.flags)[0] == 0
        assert modbus.outputs() == [0, 0, 0, 0]
    rig = site()
    for heartbeat in (1, 2):
        assert cli("run", rig.site, "--once", *rig.flags)[1].split()[-1] == "optimal"
        assert modbus.outputs()[:3] == [heartbeat, 1500, 0]


def test_a_run_may_open_as_many_files_as_the_system_allows(site, cli):
    rig, (_, hard_limit) = site(), resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, hard_limit))
    assert cli("run", rig.site, "--once", *rig.flags)[0] == 0
    assert resource.getrlimit(resource.RLIMIT_NOFILE) == (hard_limit, hard_limit)


def test_a_link_that_is_down_fails_no_cycle(site):
    rig = site(f"links.plc.port={free_port()}")
    rig.ready()
    with closing(Runner(rig.settings, solve_here)) as runner:
        outcome = runner.run_cycle(T0 + 5)
    assert (outcome.decision.source, "link_down" in codes(outcome)) == ("optimal", True)


def test_balancing_goes_on_while_influxdb_is_down_and_no_reading_is_lost(site, modbus, clock, tmp_path):
    with Influx(tmp_path) as influx:
        keys = (
            "devices.battery.regulation=iesd",
            "devices.grid.import_max_kw=230",
            "supervision.meter_delay_s=2",
        )
        uses = {
            "write.battery.discharge_kw": ("discharge", ""),
            "write.battery.peak_max_kw": ("peak_limit", ""),
        }
        rig = site(*on_influx(influx), *keys, **uses)
        with closing(Runner(rig.settings, solve_here)) as runner:
            modbus["import"] = 200
            runner.run_cycle(T0 + 5)
            assert (modbus["discharge"], modbus["peak_limit"]) == (0, 230)
            influx.stop()
            for second in range(6, 16):
                clock.move_to(T0 + second)
                modbus["import"] = 260 + modbus["charge"] - modbus["discharge"]
                runner.serve_link("plc")
                runner.recorder.deliver()
                runner.balance()
            assert modbus["discharge"] == approx(30)
            influx.start()
            runner.recorder.deliver()
        assert list(rig.stored("telemetry", "import_kw")) == [T0 + 5, T0 + 10]
