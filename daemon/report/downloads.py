"""The service's last plan, for other programs."""

import csv
import io
import json

from daemon.control.outcome import Outcome
from ies_model.core.calendar import iso


def plan_json(planned: Outcome) -> bytes:
    """As `iesd plan --json` prints it, and when it was made."""
    assert planned.decision.plan
    return json.dumps(
        {"site": planned.site.name, "planned_at": iso(planned.now), **planned.decision.plan.to_dict()}
    ).encode()


def plan_csv(planned: Outcome) -> bytes:
    """A row for each step, and a column such as `chp.power_kw` for each field."""
    plan, text = planned.decision.plan, io.StringIO()
    assert plan
    tables = plan.fields | {"marginal_cost": plan.marginal_cost}
    columns = {
        f"{name}.{key}": (own.round(6) + 0.0).tolist()
        for name, fields in tables.items()
        for key, own in fields.items()
    }
    csv.writer(text).writerows(
        [["time", *columns], *zip(map(iso, plan.times), *columns.values(), strict=True)]
    )
    return text.getvalue().encode()
