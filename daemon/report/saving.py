"""The saving to date in words and figures, for the operator's page and the statement."""

from daemon.ledger.archive.savings import Saving
from daemon.report.page import KeyFigure, Table, number
from daemon.report.statement_notes import money, percent, tonnes
from daemon.settings import Settings
from ies_model.markets.ladder import KG_PER_T

RULE_LABELS = {"rule": "rule", "filling_rule": "filling rule", "timer": "timer", "peak_guard": "peak guard"}
RULE_DESCRIPTIONS = {
    "rule": "a rule that follows the loads",
    "filling_rule": "a rule whose CHP fills the tank",
    "timer": "a battery on a timer",
    "peak_guard": "a battery that shaves peaks",
}
SEE_BACKTEST = "advisory mode saves nothing; iesd backtest shows what iesd would have saved"


def _rival(saving: Saving) -> str:
    return " or ".join(RULE_DESCRIPTIONS[rule] for rule in saving.rules)


def _why_none(settings: Settings, saving: Saving | None) -> str:
    if settings.advisory:
        return SEE_BACKTEST
    if saving is None:
        return "it is worked out once a day"
    return "no step could be compared: that takes iesd's setpoints, measured loads and a rule that meets them"


def saving_figure(settings: Settings, saving: Saving | None, span: str, *, charges_apart: bool) -> KeyFigure:
    """The saving or the loss in a span such as "this month". Demand charges may be for a longer one."""
    if saving is None or not saving.compared_hours:
        return KeyFigure(f"Saved {span}", "–", "", _why_none(settings, saving))
    co2 = (
        f"{number(abs(saving.emitted_kg) / KG_PER_T, 2)} t CO₂ {'less' if saving.emitted_kg >= 0 else 'more'}"
    )
    note = f"against {_rival(saving)}, in {number(saving.compared_hours)} hours; {co2}"
    amount = saving.cost
    if charge := round(saving.demand_charge):
        on_charges = f"{number(abs(charge))} {'saved' if charge > 0 else 'lost'} on demand charges so far"
        note += f". {'Without' if charges_apart else 'With'} {on_charges}"
    if charges_apart:
        amount -= saving.demand_charge
    return KeyFigure(
        f"{'Saved' if amount >= 0 else 'Lost'} {span}", number(abs(amount)), settings.currency, note
    )


def saving_table(settings: Settings, by_span: dict[str, Saving | None]) -> Table:
    """The saving in each of some named spans."""
    savings = {span: saving for span, saving in by_span.items() if saving and saving.compared_hours}
    if not savings:
        return Table(
            "", [], [[f"None is stated: {_why_none(settings, next(iter(by_span.values())))}."]], wide=True
        )
    rows = [
        [
            span,
            _rival(saving),
            percent(saving.compared_hours / saving.hours),
            money(saving.baseline_cost),
            money(saving.cost - saving.demand_charge, True),
            money(saving.demand_charge, True),
            money(saving.cost, True),
            tonnes(saving.emitted_kg, True),
        ]
        for span, saving in savings.items()
    ]
    headers = ["", "Against", "Compared", "Its cost", "Running", "Demand charges", "Saved", "t CO₂"]
    note = (
        f"In {settings.currency}; a loss has a minus. The rule is simulated once a day on the measured "
        "loads and prices, and energy left in storage counts at its mean price. Demand charges are final "
        "when their period ends. This is an estimate, and no seal covers it."
    )
    return Table("", headers, rows, note, text_columns=2, wide=True)
