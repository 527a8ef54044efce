"""One solve. A job is plain data with no credentials, so it can be sent anywhere and kept for replay."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ies_model.core.window import Window
from ies_model.plan import Plan
from ies_model.site import Site
from ies_model.state import State

if TYPE_CHECKING:
    from ies_model.planner import Planner

MOST_KEPT = 200  # planners in one worker


class Job(NamedTuple):
    """The inputs of one plan. It is stored in the journal, so its field names are fixed."""

    name: str  # of the site
    site_json: str
    start: int
    series: dict[str, list[float]]
    state: dict[str, Any]
    deadline_s: float  # after this the solve counts as hung
    elapsed_s: int = 0

    @classmethod
    def of(cls, site: Site, site_json: str, window: Window) -> "Job":
        series = {name: values.tolist() for name, values in window.series.items()}
        building_s = 20 + len(site.devices) / 2  # imports and a first build, on a busy machine
        state = window.state.model_dump()
        return cls(
            site.name,
            site_json,
            int(window.times[0]),
            series,
            state,
            site.solver.time_limit_s + building_s,
            window.elapsed_s,
        )

    def window(self, site: Site) -> Window:
        """Rebuild the window that the job was made from."""
        series = {name: np.array(values) for name, values in self.series.items()}
        window = site.window(self.start, site.horizon.steps, series, State.model_validate(self.state))
        return replace(window, elapsed_s=self.elapsed_s)


class _CachedPlanner(NamedTuple):
    """A planner, and the site that it was built for."""

    site_json: str
    site: Site
    planner: "Planner"


Solve = Callable[[Job], Plan]
_planners: dict[str, _CachedPlanner] = {}  # by site name, least recently used first


def solve_here(job: Job) -> Plan:
    """Solve a job in this process.

    Each site's planner is cached. It is taken out of the cache while in use, so threads never share one.
    """
    from ies_model.planner import Planner

    cached = _planners.pop(job.name, None)
    if cached is None or cached.site_json != job.site_json:
        site = Site.model_validate_json(job.site_json)
        cached = _CachedPlanner(job.site_json, site, Planner(site))
    try:
        return cached.planner.plan_window(job.window(cached.site))
    finally:
        _planners[job.name] = cached
        for name in list(_planners)[:-MOST_KEPT]:
            with suppress(KeyError):
                del _planners[name]
