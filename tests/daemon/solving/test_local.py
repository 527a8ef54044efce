"""Local worker processes, with solves that hang or crash."""

from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from daemon.solving.job import Job
from daemon.solving.local import LocalWorkers
from ies_model import PlanningError
from tests.daemon.solving.tasks import misbehave
from tests.servers import wait_for

pytestmark = pytest.mark.slow


def job(name, deadline_s=600):
    return Job(name, "", 0, {}, {}, deadline_s)


@pytest.fixture
def workers(monkeypatch):
    monkeypatch.setattr("daemon.solving.local.PATIENCE_S", 0.5)
    with LocalWorkers(1, misbehave) as workers:
        yield workers


def test_a_hung_solve_is_killed_and_the_next_one_works(workers, tmp_path):
    first = workers.solve(job("fine"))
    assert workers.solve(job("fine")) == first
    with pytest.raises(PlanningError, match="no answer within 1 s"):
        workers.solve(job(f"hang {tmp_path}/pid", 1))
    assert not psutil.pid_exists(first)
    assert workers.solve(job("fine")) != first


def test_a_hung_solve_holds_up_no_other_site_and_ends_with_the_service(workers, tmp_path):
    with ThreadPoolExecutor() as threads:
        hung = threads.submit(workers.solve, job(f"hang {tmp_path}/pid"))
        wait_for((tmp_path / "pid").exists, "the solve to start")
        assert workers.solve(job("fine")) != int((tmp_path / "pid").read_text())
        assert not hung.done()
        workers.close()
        assert "stopping" in str(hung.exception(60))


def test_a_lost_worker_means_one_retry(workers, tmp_path):
    assert psutil.pid_exists(workers.solve(job(f"crash-once {tmp_path}/crashed")))
    with pytest.raises(PlanningError, match="lost twice"):
        workers.solve(job(f"crash {tmp_path}/crashed"))


def test_workers_that_died_while_idle_do_not_use_up_the_retry():
    with LocalWorkers(2, misbehave) as workers:
        for worker in [workers._take("a"), workers._take("b")]:
            workers._give_back(worker)
            psutil.Process(worker.pid).kill()
            wait_for(lambda pid=worker.pid: not psutil.pid_exists(pid), "the worker to end")
        assert psutil.pid_exists(workers.solve(job("fine")))


def test_each_site_stays_with_one_worker_however_the_cycles_arrive():
    names = [f"fine {number}" for number in range(12)]
    with LocalWorkers(2, misbehave) as workers, ThreadPoolExecutor(len(names)) as threads:
        rounds = [
            dict(zip(order, threads.map(workers.solve, map(job, order)), strict=True))
            for order in (names, names[::-1], names[5:] + names[:5])
        ]
    assert len(set(rounds[0].values())) == 2
    assert rounds[0] == rounds[1] == rounds[2]
