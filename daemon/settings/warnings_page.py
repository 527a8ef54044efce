"""The manual's page of warnings, made from the table of event codes."""

from ies_model.events import Code, Priority

INTRODUCTION = """# What to do for each alarm

<!-- `make docs` writes this page from ies_model/events.py. -->

Look up the code of an alarm or a warning here. A warning starts with its code, and an alarm's message ends
with it. The service raises an [alarm](alarms.md) for each critical or high warning. The others appear in the
log and on [the operator's page](dashboards.md). [How iesd works](how-it-works.md) explains terms such as
cycle, step and ledger. A linked code leads to more detail.
"""
HEADINGS = {
    Priority.CRITICAL: "Critical alarms: act at once",
    Priority.HIGH: "High alarms: act the same day",
    Priority.LOW: "Low warnings: act within days",
    Priority.NOTE: "Notes: act only if they last",
}


def warning_tables() -> str:
    """The text of docs/warnings.md: a table for each priority, the most urgent first."""
    lines = [INTRODUCTION]
    for priority, heading in HEADINGS.items():
        codes = sorted((code for code in Code if code.priority == priority), key=str)
        lines += [f"## {heading}", "", "| Code | Meaning | What to do |", "|---|---|---|"]
        lines += [*map(_row, codes), ""]
    return "\n".join(lines)


def _row(code: Code) -> str:
    kind = code.value
    name = f"[`{code}`]({kind.manual})" if kind.manual else f"`{code}`"
    return f"| {name} | {kind.meaning} | {kind.action} |"
