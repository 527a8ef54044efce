"""What an operator override would cost, by planning the last cycle's horizon again with it."""

import math
from datetime import timedelta
from typing import NamedTuple

from daemon.control.operator_overrides import SCHEDULED, OperatorOverrides, with_operator_overrides
from daemon.control.outcome import Outcome
from daemon.settings import Settings
from daemon.solving.job import Job, Solve
from ies_model.core.calendar import DAY_S, HOUR_S
from ies_model.devices.device import Hold
from ies_model.errors import PlanningError
from ies_model.events import Event
from ies_model.plan import Plan


class OverridePreview(NamedTuple):
    """The plan with an override, against the plan in force."""

    extra_cost: float
    unmet_kwh: dict[str, tuple[float, float]]  # by carrier: without the override, and with it
    new_warnings: list[Event]
    planned_hours: float  # of the override that lie within the horizon
    moved_to: float | None  # for an override beyond the horizon, the start that was tried in its place


def preview_override(
    settings: Settings,
    overrides: OperatorOverrides,
    name: str,
    override: Hold,
    last: Outcome | None,
    solve: Solve,
) -> OverridePreview:
    """`overrides` include the new one. Raises `PlanningError` if there is nothing to compare."""
    if not last or not (before := last.decision.plan):
        raise PlanningError("this service has no present plan to compare with")
    window = last.window
    end = int(window.times[-1]) + window.step_s
    moved_to = None
    if override.start.timestamp() >= end:
        override = _moved_into_horizon(override, last.now, end)
        overrides, moved_to = overrides | {f"{name}{SCHEDULED}preview": override}, override.start.timestamp()
    site = with_operator_overrides(settings, overrides)
    # Under a name of its own, so that the site's cached model stays as it is.
    after = solve(Job.of(site, site.site_json, window)._replace(name=f"{site.name} preview"))

    def unmet_kwh(plan: Plan, carrier: str) -> float:
        return float(plan.loads[carrier]["shortfall_kw"] @ window.hours)

    known = {(warning.code, warning.subject) for warning in before.warnings}
    return OverridePreview(
        after.cost.total - before.cost.total,
        {carrier: (unmet_kwh(before, carrier), unmet_kwh(after, carrier)) for carrier in before.loads},
        [warning for warning in after.warnings if (warning.code, warning.subject) not in known],
        (min(override.until.timestamp(), end) - override.start.timestamp()) / HOUR_S,
        moved_to,
    )


def _moved_into_horizon(override: Hold, now: int, end: int) -> Hold:
    """The override at its next time of day, or from now if the horizon is too short for that."""
    start = override.start.timestamp()
    earlier_s = DAY_S * math.floor((start - now) / DAY_S)
    earlier = timedelta(seconds=earlier_s if start - earlier_s < end else start - now)
    return Hold(on=override.on, start=override.start - earlier, until=override.until - earlier)
