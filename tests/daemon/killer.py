"""Runs the small site's cycles in child processes, and has twenty of them die by SIGKILL at a seeded line.

It prints the file in which each died. Every other step is run again, as after a quick restart.
"""

import logging
import os
import random
import signal
import sys
from pathlib import Path

from daemon import logs
from ies_model import Planner
from tests.daemon.rig import HOUR, T0, Rig

# The files that change what is stored, so that the kills fall around every commit and request.
WRITERS = [
    "ledger.py",
    "journal_copy.py",
    "ledger_outbox.py",
    "synchroniser.py",
    "journal.py",
    "outbox.py",
    "influx.py",
    "cycle.py",
]
ENCODERS = ("<listcomp>", "<dictcomp>", "<genexpr>")


def run_in_child(hour, file=None, fatal_line=None):
    """Run one cycle in a forked child, which is killed at the `fatal_line`th line that it runs in `file`.

    Return how many lines it ran in each file, or None if it was killed.
    """
    counts = dict.fromkeys(WRITERS, 0)
    reader, writer = os.pipe()

    def trace(frame, event, _):
        name = Path(frame.f_code.co_filename).name
        if (
            name not in counts
            or "/daemon/" not in frame.f_code.co_filename
            or frame.f_code.co_name in ENCODERS
        ):
            return None
        if event == "line":
            counts[name] += 1
        if name == file and counts[name] == fatal_line:
            os.kill(os.getpid(), signal.SIGKILL)
        return trace

    if (child := os.fork()) == 0:
        rig = Rig("unused", *sys.argv[1:])
        rig.solve = lambda job: planner.plan_window(job.window(rig.settings))
        sys.settrace(trace)
        rig.run(T0 + hour * HOUR)
        os.write(writer, " ".join(map(str, counts.values())).encode())
        os._exit(0)
    os.close(writer)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert code == (-signal.SIGKILL if file else 0), (code, file, fatal_line)
    return None if file else dict(zip(WRITERS, map(int, os.read(reader, 999).split()), strict=True))


if __name__ == "__main__":
    logs.configure(logging.ERROR)
    first = Rig("unused", *sys.argv[1:])
    planner = Planner(first.settings)
    first.close()
    lines = [run_in_child(hour) for hour in range(3)][-1]
    numbers = random.Random(20)
    for kill in range(20):
        file = WRITERS[kill % len(WRITERS)]
        run_in_child(3 + kill, file, numbers.randint(1, lines[file] * 9 // 10))
        print(file, flush=True)
        if kill % 2:
            run_in_child(3 + kill)
