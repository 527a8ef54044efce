"""Solves in other processes, so that a solver that hangs or crashes costs one plan and no more."""

from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from typing import Generic, Protocol, Self, TypeVar

from ies_model.errors import PlanningError


class Work(Protocol):
    """What a worker can run: a solve, or a backtest's variant."""

    @property
    def name(self) -> str: ...

    @property
    def deadline_s(self) -> float: ...


W = TypeVar("W", bound=Work)
R = TypeVar("R")


class Workers(Generic[W, R]):
    """A pool that runs `task` on jobs in other processes. Any number of threads may call `solve` at once."""

    count: int | None = None  # that work at once, if it is known

    def __init__(self, task: Callable[[W], R]) -> None:
        self._task = task
        self._closed = False

    def solve(self, job: W) -> R:
        """Run a job, and once more if its worker is lost. A hang or a second loss is a `PlanningError`."""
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

    def _attempt(self, job: W) -> R:
        """Run a job once. Raise `TimeoutError` for a hung solve, and `BrokenExecutor` for a lost worker."""
        raise NotImplementedError

    def close(self) -> None:
        self._closed = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
