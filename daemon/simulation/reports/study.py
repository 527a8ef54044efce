"""The report of a study: the paper's Table 4 and its Figures 9 to 11."""

from dataclasses import asdict

from daemon.report.charts import Axis, Chart, Trace
from daemon.report.colours import ACCENT, INK, colours_for
from daemon.report.page import Notice, Page, Section, Table, number
from daemon.report.plan import moment
from daemon.report.plan_charts import words
from daemon.simulation.study import SCENARIOS, Study
from ies_model.core.base import NEGLIGIBLE
from ies_model.markets.ladder import KG_PER_T


def study_page(study: Study) -> Page:
    site, window = study.site, study.window
    hours = window.steps * window.step_hours
    return Page(
        site.name,
        f"Study of {hours:g} hours from {moment(window.times[0], site)} ({site.timezone})",
        notices=[Notice("", note) for note in study.notes],
        warnings=study.warnings,
        sections=[
            Section("Scenarios", [scenario_table(study), *_scenario_charts(study)]),
            *(_sweep_section(study, name) for name in study.sweeps),
        ],
    )


def scenario_table(study: Study) -> Table:
    """The cost by part and the emissions of each scenario, as in the paper's Table 4."""
    rows = []
    for index, (name, plan) in enumerate(zip(SCENARIOS, study.scenarios, strict=True), 1):
        cost, carbon = plan.cost, plan.carbon
        energy = cost.energy + cost.demand_charge + cost.standing_charge + cost.bonus
        operation = cost.total - energy - cost.carbon - cost.certificates
        money = [number(amount) for amount in (cost.total, energy, cost.carbon, operation, cost.certificates)]
        rows.append(
            [
                f"{index}. {name}",
                *money,
                *(number(kg / KG_PER_T, 2) for kg in (carbon.emitted_kg, carbon.net_kg)),
            ]
        )
    return Table(
        "",
        ["Scenario", "Total", "Energy", "Carbon", "Operation", "Certificates", "Emitted, t", "Net, t"],
        rows,
        f"Costs in {study.site.currency}. Scenarios 1 and 2 pay for carbon, but plan as if it were free.",
        wide=True,
    )


def _scenario_charts(study: Study) -> list[Chart]:
    axis = Axis("scenario", [str(index + 1) for index in range(len(SCENARIOS))])
    costs = [asdict(plan.cost) for plan in study.scenarios]
    parts = [
        Trace(words(part), [cost[part] for cost in costs], colour)
        for part, colour in colours_for(costs[0]).items()
        if part != "total" and any(abs(cost[part]) > NEGLIGIBLE for cost in costs)
    ]
    tonnes = [
        Trace("emitted", [plan.carbon.emitted_kg / KG_PER_T for plan in study.scenarios], INK),
        Trace(
            "net of allowance and offset", [plan.carbon.net_kg / KG_PER_T for plan in study.scenarios], ACCENT
        ),
    ]
    return [
        Chart("Cost", study.site.currency, axis, parts),
        Chart("Emissions", "t CO₂", axis, tonnes, decimals=2, stacked=False),
    ]


def _sweep_section(study: Study, name: str) -> Section:
    """Total cost and emissions against the swept parameter."""
    sweep, plans = study.sweeps[name], study.points[name]
    axis = Axis(sweep.unit, list(plans))

    def chart(title: str, unit: str, values: list[float], colour: str, decimals: int) -> Chart:
        # The axis leaves out zero, or a change of a few percent would not show.
        margin = max(0.1 * (max(values) - min(values)), 0.002 * max(map(abs, values)), NEGLIGIBLE)
        limits = (min(values) - margin, max(values) + margin)
        return Chart(
            title,
            unit,
            axis,
            [Trace(title.lower(), values, colour, "line")],
            decimals=decimals,
            limits=limits,
        )

    return Section(
        sweep.title,
        [
            chart("Total cost", study.site.currency, [plan.cost.total for plan in plans.values()], ACCENT, 0),
            chart("Emitted", "t CO₂", [plan.carbon.emitted_kg / KG_PER_T for plan in plans.values()], INK, 2),
        ],
        "Everything else is as in scenario 5.",
    )
