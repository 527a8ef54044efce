"""The dashboard of what the ledger has booked: carbon, certificates and cost."""

from grafana_foundation_sdk.builders.dashboard import Row
from grafana_foundation_sdk.models.dashboard import Dashboard

from deploy.grafana.generator.panels import Panel, bars, build_dashboard, figure, lines, stacked
from deploy.grafana.generator.queries import latest, select, variable
from ies_model.accounts import COST_PARTS

BOOKED_PARTS = [part for part in COST_PARTS if part != "penalty"]  # a penalty steers plans; nobody pays it


def build() -> Dashboard:
    parts = [*_totals(), *_saving(), *_carbon(), *_cost()]
    return build_dashboard(
        "iesd-carbon", "Carbon and cost", ("now-3d", "now"), [variable("site", "cycle")], parts
    )


def _totals() -> list[Panel | Row]:
    return [
        Row("In this time range"),
        figure("Emitted, t", "CO2.", select('sum("emitted_kg") / 1000', "carbon")).decimals(2),
        figure("Net, t", "Less allowance and offset.", select('sum("net_kg") / 1000', "carbon")).decimals(2),
        figure("Cost", "Carbon and certificates included.", select('sum("total")', "cost")).decimals(0),
        figure("Currency", "Of every amount of money.", latest("currency", "cycle")),
        figure("Carbon tier", "Now. 0 is the base price.", latest("tier", "carbon")),
        figure(
            "Share metered",
            "Of the booked steps. The others are estimated.",
            select('mean("metered")', "carbon"),
            "percentunit",
        ),
    ]


def _saving() -> list[Panel | Row]:
    daily = "Against the baseline rule, with demand charges, as of the last daily run. A loss is negative."
    return [
        Row("Saving to date. In advisory mode there is none: run iesd backtest"),
        figure("Saved in the month", daily, latest("month_saving", "baseline")).decimals(0).span(6),
        figure("Saved in the year", daily, latest("year_saving", "baseline")).decimals(0).span(6),
        figure("CO2 saved, t", "In this time range.", select('sum("saving_kg") / 1000', "baseline"))
        .decimals(2)
        .span(6),
        figure(
            "Measured against", "The backtest's rule that baseline_rule names.", latest("rule", "baseline")
        ).span(6),
    ]


def _carbon() -> list[Panel | Row]:
    return [
        Row("Carbon"),
        stacked(
            "Emitted, allowance and offset",
            "Allowance and offset count against emissions.",
            "kg CO2 a step",
            select(
                '"emitted_kg" AS "emitted", "allowance_kg" * -1 AS "allowance", "offset_kg" * -1 AS "offset"',
                "carbon",
            ),
        ),
        lines(
            "Position on the ladder",
            "The period's net position as each step begins, between the edges of its tier (dashed).",
            "t CO2, net",
            select(
                '"position_kg" / 1000 AS "position", "expected_close_kg" / 1000 AS "expected close"', "cycle"
            ),
            select(
                '"tier" * "tier_kg" / 1000 AS "this tier from", "next_tier_kg" / 1000 AS "next dearer tier"',
                "cycle",
            ),
            dashed="B",
        ),
        lines(
            "Marginal cost of carbon",
            "What one more tonne would have added to the plan's cost.",
            "currency per t",
            select('"per_t" AS "carbon"', "marginal_cost"),
        ),
        lines(
            "Green certificates",
            "Earned and owed in each step, and the period's surplus.",
            "certificates",
            select('"earned", "owed", "position"', "certificates"),
        ),
    ]


def _cost() -> list[Panel | Row]:
    return [
        Row("Cost"),
        bars(
            "Cost by part",
            "In this time range, in the site's currency.",
            "none",
            select(", ".join(f'sum("{part}") AS "{part}"' for part in BOOKED_PARTS), "cost"),
        ),
        lines(
            "Cost of each step",
            "By part.",
            "currency a step",
            select(", ".join(f'"{part}"' for part in BOOKED_PARTS), "cost"),
        ),
        lines(
            "Import and peak",
            "For supplies with a demand charge: the metered import, and the period's peak (dashed).",
            "kW",
            select('"import_kw"', "metered", '"peak_kw" >= 0', by="device"),
            select('"peak_kw"', "metered", by="device", alias="$tag_device peak"),
            dashed="B",
        ),
        lines(
            "Demand charge",
            "Summed from the start of this time range. It is booked in the steps that raise the peak.",
            "currency",
            select('cumulative_sum("demand_charge") AS "demand charge"', "cost"),
        ),
        lines(
            "Peaks by charge",
            "For each of a supply's named demand charges, the peak so far in its hours and period.",
            "kW",
            select(r"/^peak_kw\./", "metered", by="device", alias="$tag_device $col"),
        ),
        lines(
            "Bonus budget used",
            "So far in each budget's period.",
            "full-load hours",
            select('"bonus_hours"', "metered", by="device"),
        ),
        lines(
            "Starts and cycles of the day",
            "For units and stores with a daily limit.",
            "so far in the day",
            select('"starts_today"', "metered", by="device", alias="$tag_device starts"),
            select('"cycles_today"', "metered", by="device", alias="$tag_device cycles"),
        ),
    ]
