"""`iesd plan`: one plan from files."""

import json
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from pydantic import ValidationError

from daemon.commands.common import epoch, print_json, print_notes, settings_of
from daemon.commands.plan_table import print_plan
from daemon.commands.series_file import checked_horizon
from daemon.files.text import odd_character, read_text
from daemon.settings.messages import explain
from ies_model.errors import InputError, PlanningError
from ies_model.planning.forecast import check_state
from ies_model.site import Site
from ies_model.state import State


def main(arguments: Namespace) -> int:
    site = settings_of(arguments)
    state = read_state(arguments.state, site) if arguments.state else State()
    start = site.step_start(epoch(arguments.start, site)) if arguments.start else None
    window, input_warnings = checked_horizon(arguments.forecast, site, state, arguments, start)
    from ies_model.planner import Planner  # late, so that bad input is refused at once

    try:
        plan = Planner(site).plan_window(window)
    except PlanningError:
        print_notes(f"Warning: {warning}" for warning in input_warnings)  # they may be the cause
        raise
    plan = replace(plan, warnings=[*input_warnings, *plan.warnings])
    if arguments.report:
        from daemon.report.page import write
        from daemon.report.plan import plan_page

        write(plan_page(site, plan, window), arguments.report)
        print_notes([f"Report: {arguments.report}"])
    if arguments.json:
        print_json(plan.to_dict())
    else:
        print_plan(site, plan, window)
    return 0


def read_state(path: Path, site: Site) -> State:
    """Read and validate a state file, and print a note for each default that it leaves in force."""
    text = read_text(path)
    if not text.strip():
        raise InputError(
            f"{path}: the state file is empty; write {{}} for the defaults, or leave out --state"
        )
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: not valid JSON: {error}; {odd_character(text, error) or 'check the quotes and commas'}"
        ) from None
    try:
        state = State.model_validate(content)
        check_state(site, state)
    except ValidationError as error:
        raise InputError(explain(error, str(path), State, content)) from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    defaults = {"soc": "starts at soc_final", "on": "starts off"}
    for name, device in site.devices.items():
        if_omitted = {key: defaults[key] for key in device.state_fields if key in defaults}
        if_omitted |= dict.fromkeys(
            [*device.state_flags, *device.state_readings], "takes the device's default"
        )
        given = content.get("devices", {}).get(name, {})
        print_notes(
            f"{path}: devices.{name}.{key} is not given, so it {consequence}."
            for key, consequence in if_omitted.items()
            if given.get(key) is None
        )
    return state
