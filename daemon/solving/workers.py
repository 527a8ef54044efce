"""Solves in other processes, so that a solver that hangs or crashes costs one plan and no more."""

from concurrent.futures import BrokenExecutor
from typing import Self

from daemon.solving.job import Job, Solve, solve_here
from ies_model.errors import PlanningError
from ies_model.plan import Plan


class Workers:
    """Any number of threads may call `solve` at once."""

    def __init__(self, task: Solve = solve_here) -> None:
        self._task, self._closed = task, False

    def solve(self, job: Job) -> Plan:
        for _ in range(2):
            if self._closed:
                raise PlanningError("the service is stopping")
            try:
                return self._attempt(job)
            except TimeoutError:
                raise PlanningError(f"the solver gave no answer within {job.deadline_s:g} s") from None
            except BrokenExecutor as error:
                cause = str(error)
        raise PlanningError(f"the solver's worker was lost twice: {cause}")

    def _attempt(self, job: Job) -> Plan:
        """Raises TimeoutError for a hung solve, and BrokenExecutor for a lost worker."""
        raise NotImplementedError

    def close(self) -> None:
        self._closed = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
