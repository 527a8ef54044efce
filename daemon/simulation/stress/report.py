"""A campaign's HTML report: how the site fared under each kind of fault, and the weaknesses of its set-up."""

from statistics import median

from daemon.report.page import Badge, KeyFigure, Notice, Page, Section, Table, number
from daemon.settings import Settings
from daemon.simulation.stress.campaign import Campaign
from daemon.simulation.stress.faults import KINDS
from daemon.simulation.stress.run import RULES, Violation
from daemon.simulation.stress.weaknesses import weaknesses
from ies_model.core.calendar import iso

TITLES = {rule.name: rule.title for rule in RULES}


def headline(campaign: Campaign) -> str:
    runs = "1 run" if len(campaign.results) == 1 else f"{len(campaign.results)} runs"
    size = f"{runs} and {campaign.simulated_hours:g} simulated hours"
    if broken := sorted({violation.rule for violation in campaign.violations}):
        return f"{', '.join(broken)} did not hold in {size}."
    return f"All safety rules held in {size}."


def violation_title(violation: Violation) -> str:
    return f"{violation.rule} ({TITLES[violation.rule]}), seed {violation.seed}, {iso(violation.time)}"


def stress_page(site: Settings, campaign: Campaign) -> Page:
    faults = sum(len(result.effects) for result in campaign.results)
    return Page(
        site.name,
        "A rehearsal in simulated time",
        notices=[Notice(headline(campaign), level="alarm" if campaign.violations else "good")],
        figures=[
            KeyFigure("Simulated", number(campaign.simulated_hours), "h"),
            KeyFigure("Faults", number(faults)),
            KeyFigure("Violations", number(len(campaign.violations))),
        ],
        sections=[
            Section("Violations", [_violation_table(violation) for violation in campaign.violations]),
            Section("Weaknesses of the set-up", _weakness_tables(site)),
            Section("Faults", [_fault_table(campaign)]),
        ],
    )


def _violation_table(violation: Violation) -> Table:
    rows = [[iso(moment.time), moment.kind, moment.text] for moment in violation.timeline]
    causes = "; ".join(map(str, violation.faults)) or "no fault at all"
    note = f"{violation.text}. It takes: {causes}."
    return Table(violation_title(violation), ["Time", "", "What happened"], rows, note, 3, wide=True)


def _weakness_tables(site: Settings) -> list[Table]:
    rows = [[text] for text in weaknesses(site)]
    note = "The rules do not hold iesd to account for what it cannot see or reach."
    return [Table("What iesd cannot see or do", ["Weakness"], rows, note, wide=True)] if rows else []


def _fault_table(campaign: Campaign) -> Table:
    rows: list[list[str | Badge]] = []
    for kind in KINDS:
        effects = [
            effect for run in campaign.results for fault, effect in run.effects.items() if fault.kind == kind
        ]
        if not effects:
            continue
        broken = sorted(
            {v.rule for v in campaign.violations if any(fault.kind == kind for fault in v.faults)}
        )
        delays_s = [effect.alarm_after_s for effect in effects if effect.alarm_after_s is not None]
        rows.append(
            [
                kind.replace("_", " "),
                Badge(", ".join(broken), "alarm") if broken else Badge("held", "good"),
                number(len(effects)),
                number(len(delays_s)),
                number(median(delays_s)) if delays_s else "",
                number(sum(effect.with_iesd.unmet_kwh for effect in effects)),
                number(sum(effect.with_local_control.unmet_kwh for effect in effects)),
                number(sum(effect.with_iesd.beyond_limits_kwh for effect in effects)),
                number(sum(effect.with_local_control.beyond_limits_kwh for effect in effects)),
            ]
        )
    headers = ["Fault", "Rules", "Times", "With an alarm", "Median delay, s"]
    headers += ["Unmet kWh", "under local control", "kWh past grid limits", "under local control"]
    note = "Faults overlap, so what happened during one may be another's doing."
    return Table("How the site fared while each lasted", headers, rows, note, 2, wide=True)
