"""A fleet on a real Dask scheduler and real workers, on loopback."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

import pytest
from distributed import LocalCluster

from daemon.service.fleet import Fleet
from daemon.settings.site_file import Overrides
from daemon.solving.cluster import DaskWorkers
from tests.daemon.rig import SMALL, T0, on_influx
from tests.daemon.solving.tasks import solve_but_stall_first
from tests.servers import wait_for
from tests.support import free_port

pytestmark = pytest.mark.slow


@pytest.fixture
def sites(influx, make_rig, tmp_path):
    """Four sites in one database: their files, and a rig on each."""
    database_keys, found = on_influx(influx), {}
    for number in range(4):
        rig = make_rig(*database_keys, f"name=site{number}")
        rig.steady(heat=150 + number)
        rig.ready()
        file = tmp_path / f"site{number}.toml"
        file.write_text(f'extends = "{SMALL}"\nname = "site{number}"\nstate_dir = "fleet"\n')
        found[file] = rig
    return found, database_keys


def test_a_worker_killed_in_mid_cycle_costs_no_site_its_setpoint(sites, tmp_path):
    (rigs, database_keys), marker = sites, tmp_path / "stalled"
    task = partial(solve_but_stall_first, marker)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path)}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        overrides = Overrides([*database_keys, f"service.dask_address={cluster.scheduler_address}"])
        fleet = Fleet(list(rigs), overrides, lambda service: DaskWorkers(service.dask_address, task))
        with closing(fleet), ThreadPoolExecutor() as threads:
            published = []
            for runner in fleet.runners.values():
                runner.links.publish = lambda points, **_: published.append(points[0].tags["site"])
            cycles = [threads.submit(runner.run_cycle, T0) for runner in fleet.runners.values()]
            os.kill(int(wait_for(lambda: marker.exists() and marker.read_text(), "a solve")), signal.SIGKILL)
            assert [cycle.result().decision.source for cycle in cycles] == ["optimal"] * 4
    assert sorted(published) == ["site0", "site1", "site2", "site3"]
    for number, rig in enumerate(rigs.values()):
        assert rig.stored("setpoint", "heat_kw", device="boiler") == {T0: pytest.approx(50 + number)}


def test_with_no_scheduler_each_site_falls_back(sites, monkeypatch):
    rigs, database_keys = sites
    monkeypatch.setattr("daemon.solving.cluster.CONNECT_S", 0.2)
    with closing(
        Fleet(list(rigs), Overrides([*database_keys, f"service.dask_address=tcp://127.0.0.1:{free_port()}"]))
    ) as fleet:
        decisions = [runner.run_cycle(T0).decision for runner in fleet.runners.values()]
    assert {decision.source for decision in decisions} == {"safe_rule"}
    assert "no Dask scheduler answers" in decisions[0].reason
