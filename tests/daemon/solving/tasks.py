"""Solvers that misbehave as the job's name says. A real one cannot be made to hang or crash on demand."""

import os
import signal
import time
from pathlib import Path

from daemon.solving.job import solve_here


def misbehave(job):
    how, _, marker = job.name.partition(" ")
    if how == "hang":
        Path(marker).write_text(str(os.getpid()))
        time.sleep(3600)
    if how == "crash" or (how == "crash-once" and not Path(marker).exists()):
        Path(marker).touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return os.getpid()


def solve_but_stall_first(marker, job):
    """Solve, except that the very first call writes its process id to `marker` and waits to be killed."""
    try:
        with marker.open("x") as file:
            file.write(str(os.getpid()))
    except FileExistsError:
        return solve_here(job)
    return time.sleep(3600)
