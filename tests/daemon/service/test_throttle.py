"""The soft limit on cycles that run at once."""

import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from types import SimpleNamespace

import pytest

from daemon.service import throttle
from tests.support import PATIENCE_S

SITES = 10


def process_is(monkeypatch, *, busy):
    """Make the process's CPU time advance by a second with each reading, or stand still."""
    monkeypatch.setattr(throttle, "time", SimpleNamespace(process_time=count(step=busy).__next__))


def run_throttled(cycle):
    shared = throttle.CycleThrottle()

    def run(_):
        with shared.slot():
            return cycle()

    with ThreadPoolExecutor(SITES) as threads:
        return list(threads.map(run, range(SITES)))


def test_only_a_few_cycles_run_at_once_while_the_process_is_busy(monkeypatch):
    process_is(monkeypatch, busy=True)
    monkeypatch.setattr(throttle, "MOST_CHECKS", 10_000)
    running = []

    def cycle():
        running.append(None)
        threading.Event().wait(2 * throttle.CHECK_S)
        return len(running), running.pop()

    assert max(seen for seen, _ in run_throttled(cycle)) == throttle.AT_ONCE


@pytest.mark.parametrize(("busy", "checks"), [(False, 10_000), (True, 2)])
def test_cycles_that_do_not_end_keep_no_other_from_starting(monkeypatch, busy, checks):
    process_is(monkeypatch, busy=busy)
    monkeypatch.setattr(throttle, "MOST_CHECKS", checks)
    assert sorted(run_throttled(threading.Barrier(SITES, timeout=PATIENCE_S).wait)) == list(range(SITES))
