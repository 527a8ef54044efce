import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from types import SimpleNamespace

import pytest

from daemon.service import turns

SITES = 10


def process_is(monkeypatch, *, busy):
    monkeypatch.setattr(turns, "time", SimpleNamespace(process_time=count(step=busy).__next__))


def in_turns(cycle):
    own = turns.Turns()

    def run(_):
        with own.taking_one():
            return cycle()

    with ThreadPoolExecutor(SITES) as threads:
        return list(threads.map(run, range(SITES)))


def test_only_a_few_cycles_run_at_once_while_the_process_is_busy(monkeypatch):
    process_is(monkeypatch, busy=True)
    monkeypatch.setattr(turns, "MOST_LOOKS", 10_000)
    running = []

    def cycle():
        running.append(None)
        threading.Event().wait(2 * turns.LOOK_S)
        return len(running), running.pop()

    assert max(seen for seen, _ in in_turns(cycle)) == turns.AT_ONCE


@pytest.mark.parametrize(("busy", "looks"), [(False, 10_000), (True, 2)])
def test_cycles_that_do_not_end_keep_no_other_from_starting(monkeypatch, busy, looks):
    process_is(monkeypatch, busy=busy)
    monkeypatch.setattr(turns, "MOST_LOOKS", looks)
    assert sorted(in_turns(threading.Barrier(SITES, timeout=60).wait)) == list(range(SITES))
