"""The service's last plan as JSON and as CSV, for other programs."""

import csv
import io
import json

from daemon.control.outcome import Outcome
from ies_model.core.calendar import iso


def plan_json(planned: Outcome) -> bytes:
    """The plan as `iesd plan --json` prints it, with the time at which it was made."""
    assert planned.decision.plan
    return json.dumps(
        {"site": planned.site.name, "planned_at": iso(planned.now), **planned.decision.plan.to_dict()}
    ).encode()


def plan_csv(planned: Outcome) -> bytes:
    """The plan with a row for each step, and a column such as `chp.power_kw` for each field."""
    plan = planned.decision.plan
    assert plan
    tables = plan.fields | {"marginal_cost": plan.marginal_cost}
    columns = {
        f"{name}.{key}": (values.round(6) + 0.0).tolist()
        for name, fields in tables.items()
        for key, values in fields.items()
    }
    text = io.StringIO()
    csv.writer(text).writerows(
        [["time", *columns], *zip(map(iso, plan.times), *columns.values(), strict=True)]
    )
    return text.getvalue().encode()
