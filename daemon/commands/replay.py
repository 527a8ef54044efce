"""`iesd replay`: what a past cycle knew and did, and the plan that those inputs give."""

import math
from argparse import Namespace
from contextlib import closing
from typing import Any

from daemon.commands.common import epoch, local, print_json, print_table, settings_of
from daemon.commands.plan_table import print_plan
from daemon.database import journal
from daemon.settings import Settings
from daemon.solving.job import Job, solve_here
from ies_model.core.calendar import HOUR_S, iso
from ies_model.errors import InputError, PlanningError
from ies_model.site import Site


def main(arguments: Namespace) -> int:
    settings = settings_of(arguments)
    record = _find_record(settings, epoch(arguments.at, settings))
    job = Job(**record.pop("job"))
    site = Site.model_validate_json(job.site_json)  # as it was then, whatever the file says now
    series = {
        name: [None if math.isnan(value) else value for value in values]
        for name, values in job.series.items()
    }
    try:
        if any(None in values for values in series.values()):
            raise PlanningError("some series were unknown")
        plan, failure = solve_here(job), ""
    except PlanningError as error:
        plan, failure = None, str(error)
    if arguments.json:
        inputs = {"state": job.state, "series": series, "plan": plan and plan.to_dict()}
        print_json(record | {"step": iso(job.start), "ran_at": iso(record["ran_at"])} | inputs)
        return 0

    print(f"The cycle of {local(record['ran_at'], site)} ({site.timezone}) used: {record['source']}")
    trigger = record.get("trigger") and f"It ran in mid-step, since {record['trigger']}"
    for line in filter(None, [trigger, record["reason"], *record["warnings"]]):
        print(f"  {line}")
    state = job.window(site).state
    print(f"\nCarbon: {_pairs(state.carbon.model_dump())}")
    print(f"Series in that step: {_pairs({name: values[0] for name, values in job.series.items()})}\n")
    rows = [
        (
            name,
            _pairs(state.devices[name].model_dump(exclude_defaults=True) if name in state.devices else {}),
            _pairs(fields),
        )
        for name, fields in record["setpoints"].items()
    ]
    print_table(["device", "state", "setpoint"], rows, text_columns=3)
    print(f"\nSolved again from the same inputs: {failure}")
    if plan:
        print_plan(site, plan, job.window(site))
    return 0


def _pairs(values: dict[str, Any]) -> str:
    """Nested values as `key=value` pairs on one line."""
    return " ".join(
        f"{key}=({_pairs(value)})" if isinstance(value, dict) else f"{key}={round(value, 3):g}"
        for key, value in values.items()
    )


def _find_record(settings: Settings, time: int) -> dict[str, Any]:
    """The cycle that was in force at that time, else the first one of its step."""
    start = settings.step_start(time)
    records = []
    if (settings.folder / journal.FILE).exists():
        with closing(journal.Journal(settings.folder, exclusive=False)) as kept:
            records = kept.between("replay", start, start + min(settings.horizon.step_s, HOUR_S))
    if not records:
        raise InputError(
            f"{settings.folder} holds no cycle for the step of {iso(start)}; "
            f"cycles are kept for {settings.replay_days:g} days, so check --at and state_dir"
        )
    earlier = [record for record in records if record["ran_at"] <= time]
    return dict(earlier[-1] if earlier else records[0])
