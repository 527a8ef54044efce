"""What a backtest says first: its result in words and in key figures, against the cheapest rule."""

from daemon.report.page import KeyFigure, number
from daemon.report.saving import RULE_LABELS
from daemon.simulation.backtest import COST_TOLERANCE, Backtest
from ies_model.markets.ladder import KG_PER_T


def _amount(backtest: Backtest, money: float) -> str:
    return f"{number(abs(money), 2 if abs(money) < 10 else 0)} {backtest.settings.currency}"


def running_saving(backtest: Backtest) -> float | None:
    """The headline's saving, which leaves out any charge of whose period the span is a small part."""
    return backtest.saving_against(backtest.cheapest_rule[1])["running_cost"]


def headline(backtest: Backtest) -> str:
    """The result in words, against the cheapest rule that meets the load, since that is the one to beat."""
    name, rule = backtest.cheapest_rule
    saving = running_saving(backtest)
    if saving is None:
        rule_kwh, iesd_kwh = (number(sum(run.unmet_kwh.values()), 1) for run in (rule, backtest.iesd))
        return (
            f"No saving is claimed, since no rule can run this site: the {RULE_LABELS[name]} leaves "
            f"{rule_kwh} kWh of load unmet. iesd leaves {iesd_kwh} kWh unmet."
        )
    rival = f"the {RULE_LABELS[name]}"
    able = [run for run in backtest.rules.values() if not run.leaves_load_unmet]
    if len(able) < len(backtest.rules):
        rival += ", the cheapest rule that meets the load"
    elif len(able) > 1:
        rival += f", the cheapest of {len(able)} rules"
    amount = _amount(backtest, saving)
    if backtest.partial_charges(rule):
        result = (
            "iesd loses: its running cost is {} more"
            if saving < -COST_TOLERANCE
            else "iesd's running cost is {} less"
        )
        return f"{result.format(amount)} than that of {rival}. {_charges_apart(backtest)}"
    if saving < -COST_TOLERANCE:
        return f"iesd loses: it costs {amount} more than {rival}."
    result = f"iesd costs {amount} less than {rival}"
    if (captured := backtest.captured_against(rule)) is None:
        return f"{result}; hindsight finds nothing to save."
    at_least = "" if backtest.perfect_foresight_is_optimum else "at least "
    return f"{result}, and captures {at_least}{number(100 * captured, 1)}% of the possible saving."


def _charge_saving(backtest: Backtest) -> tuple[float, float]:
    """What iesd saves of the charges that are shown apart: for their whole periods, and the span's share."""
    rule, iesd = (backtest.partial_charges(run) for run in (backtest.cheapest_rule[1], backtest.iesd))
    pairs = list(zip(rule, iesd, strict=True))
    return (
        sum(float(theirs.step_costs.sum() - ours.step_costs.sum()) for theirs, ours in pairs),
        sum(theirs.span_cost - ours.span_cost for theirs, ours in pairs),
    )


def _charges_apart(backtest: Backtest) -> str:
    """Say why demand charges are left out of the headline's figure, and what they come to."""
    name, _ = backtest.cheapest_rule
    charges = backtest.partial_charges(backtest.iesd)
    longest = min(charges, key=lambda charge: charge.covered_periods)
    whole, share = _charge_saving(backtest)
    text = (
        f"The demand charge is apart, since the span is only {number(100 * longest.covered_periods, 1)}% of "
        f"the {longest.peak.charge.settlement} whose peak it bills. If the span's peaks were the billed "
        f"ones, iesd would pay {_amount(backtest, whole)} {'more' if whole < -COST_TOLERANCE else 'less'} "
        f"than the {RULE_LABELS[name]}, of which {_amount(backtest, share)} falls to the span."
    )
    for charge in charges:
        if (expected_kw := charge.peak.charge.expected_peak_kw) and whole < -COST_TOLERANCE:
            text += (
                f" iesd spends nothing to stay below {number(expected_kw)} kW, which "
                f"devices.{charge.supply}.{charge.peak.site_key}.expected_peak_kw says will be billed anyway."
            )
    return text


def key_figures(backtest: Backtest) -> list[KeyFigure]:
    name, rule = backtest.cheapest_rule
    if (saving := running_saving(backtest)) is None:
        return []

    def change(saved: float, of: float) -> str:
        return f"{number(100 * saved / of, 1)}% of the {RULE_LABELS[name]}'s" if of > 0 else ""

    currency = backtest.settings.currency
    saving_kg = rule.emitted_kg - backtest.iesd.emitted_kg
    has_charges_apart = bool(backtest.partial_charges(rule))
    figures = [
        KeyFigure(
            "Running cost saved" if has_charges_apart else "Cost saved",
            number(saving),
            currency,
            change(saving, float(backtest.running_costs(rule).sum())),
        ),
        KeyFigure(
            "Emissions saved", number(saving_kg / KG_PER_T, 2), "t CO₂", change(saving_kg, rule.emitted_kg)
        ),
    ]
    if has_charges_apart:
        whole, share = _charge_saving(backtest)
        note = f"the span's share of {number(whole)} {currency}"
        return [*figures, KeyFigure("Demand charge saved", number(share), currency, note)]
    captured = backtest.captured_against(rule)
    kind = "optimum" if backtest.perfect_foresight_is_optimum else "bound"
    return [
        *figures,
        KeyFigure(
            "Possible saving",
            number(rule.cost - backtest.perfect_foresight.cost),
            currency,
            f"hindsight's {kind}",
        ),
        KeyFigure(
            "Captured", "–" if captured is None else number(100 * captured, 1), "%", "of the possible saving"
        ),
    ]
