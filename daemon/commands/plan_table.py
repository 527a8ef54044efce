"""A plan as text: one table for each carrier, in the site's local time."""

from dataclasses import asdict

import numpy as np

from daemon.commands.common import local, print_table
from ies_model.accounts import flows
from ies_model.core.base import NEGLIGIBLE
from ies_model.core.window import Window
from ies_model.devices.component import load_name
from ies_model.plan import Plan
from ies_model.site import Site


def print_plan(site: Site, plan: Plan, window: Window) -> None:
    print(f"{site.name}: {plan.status} plan from {local(plan.times[0], site)} ({site.timezone})")
    if plan.status != "optimal":
        print(f"It is proven within {plan.gap:.2%} of the best.")
    carrier_flows = flows(site, plan.fields, window)
    for carrier in site.carriers:
        columns = {}
        for name, flow_kw in carrier_flows[carrier].items():
            if np.abs(flow_kw).max() > NEGLIGIBLE:
                columns["load" if name == load_name(carrier) else name] = [
                    f"{round(kw, 1) + 0.0:,.1f}" for kw in flow_kw
                ]
                if "soc" in plan.fields[name]:
                    columns[f"{name} level"] = [f"{soc:.0%}" for soc in plan.fields[name]["soc"]]
        if carrier in plan.marginal_cost:
            columns[f"marginal {site.currency}/kWh"] = [
                f"{cost + 0.0:.3f}" for cost in plan.marginal_cost[carrier]
            ]
        print(f"\n{carrier}, kW given (+) and taken (-)")
        times = [local(time, site, "%a %H:%M") for time in plan.times]
        print_table(["time", *columns], zip(times, *columns.values(), strict=True))
    print()
    costs = [
        (part, f"{amount:,.2f}") for part, amount in asdict(plan.cost).items() if amount or part == "total"
    ]
    print_table(["cost", site.currency], costs)
    if plan.cost.demand_charge > NEGLIGIBLE:
        rest = f"{plan.cost.total - plan.cost.demand_charge:,.2f} {site.currency}"
        print(
            "\nThe demand charge is that of a whole billing period: the plan goes above the peak\n"
            "reached so far, which is 0 unless a state gives peak_kw. Later plans pay only for\n"
            f"a further rise. Without it, these hours cost {rest}."
        )
    print()
    print_table(
        ["CO2", "kg"], [(key.removesuffix("_kg"), f"{kg:,.0f}") for key, kg in asdict(plan.carbon).items()]
    )
    for warning in plan.warnings:
        print(f"warning: {warning}")
