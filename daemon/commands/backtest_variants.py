"""`iesd backtest --vary`: the same backtest for each combination of some settings' values."""

import math
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path

from daemon.commands.common import print_json, print_notes, print_table, progress, settings_of
from daemon.report.page import write
from daemon.settings import Settings
from daemon.simulation.faults import PLANTS
from daemon.simulation.recording import Recording
from daemon.simulation.reports.variants import headline, variants_page, variants_table, warnings
from daemon.simulation.variants import Variant, run_variants
from ies_model.core.calendar import iso
from ies_model.errors import InputError
from ies_model.site import Site

EXAMPLE = "--vary devices.battery.capacity_kwh=500,1000,2000"
MOST_VARIANTS = 1000
TABLES = {*Site.model_fields, "inputs", "supervision", "series"} - {"name", "currency"}
Read = Callable[[Namespace], tuple[Settings, Recording]]


def variants_of(arguments: Namespace, read: Read) -> list[Variant]:
    """Read each variant's settings and history, all before any runs, so that a bad value fails at once."""
    faults = PLANTS[arguments.plant]
    variants = []
    combined = combinations(arguments.vary)
    for values, investment in zip(combined, investments(arguments.investment, combined), strict=True):
        assignments = [f"{key}={value}" for key, value in values.items()]
        try:
            inputs = read(Namespace(**vars(arguments) | {"set": [*arguments.set, *assignments]}))
        except InputError as error:
            raise InputError(f"with {' '.join(assignments)}: {error}") from None
        variants.append(Variant(values, *inputs, faults and replace(faults, seed=arguments.seed), investment))
        if (span := _span(variants[-1])) != _span(variants[0]):
            raise InputError(
                f"{variants[-1].name} has data from {' to '.join(span)}, and {variants[0].name} from "
                f"{' to '.join(_span(variants[0]))}; choose one span with --from and --to"
            )
    return variants


def compare(arguments: Namespace, variants: list[Variant], report: Path | None) -> None:
    """Run the variants, print the comparison, and write the report if there is a path for it."""
    first = variants[0]
    assignments = [*arguments.set, *(f"{key}={value}" for key, value in first.values.items())]
    service = settings_of(Namespace(site=arguments.site, set=assignments)).service
    if arguments.jobs:
        service = service.model_copy(update={"workers": arguments.jobs})
    results = run_variants(variants, service, progress)
    if arguments.json:
        print_json(
            {
                "site": first.settings.name,
                "currency": first.settings.currency,
                **dict(zip(("from", "to"), _span(first), strict=True)),
                "mode": arguments.forecast,
                "plant": arguments.plant,
                "variants": [result.to_dict(results[0]) for result in results],
                "warnings": warnings(results),
            }
        )
    else:
        table = variants_table(results)
        print(f"{headline(results)}\n")
        print_table(table.headers, [[str(cell) for cell in row] for row in table.rows], table.text_columns)
        print(f"\n{table.note}", *(f"Warning: {warning}" for warning in warnings(results)), sep="\n")
    if report:
        write(variants_page(results), report)
        print_notes([f"Report: {report}"])


def _span(variant: Variant) -> tuple[str, str]:
    window = variant.recording.window(variant.settings)
    return iso(window.times[0]), iso(window.times[-1] + window.step_s)


def combinations(options: list[str]) -> list[dict[str, str]]:
    """Every combination of the values that the `--vary` options give. The last key changes fastest."""
    choices: dict[str, list[str]] = {}
    for option in options:
        key, _, listed = (part.strip() for part in option.partition("="))
        values = _split(listed)
        if not key or not all(values):
            raise InputError(f"--vary needs a key and its values, such as {EXAMPLE}")
        if key.split(".")[0] not in TABLES:
            raise InputError(
                f"--vary {key}: use a key that bears on the cost, in {', '.join(sorted(TABLES))}"
            )
        if key in choices or len(set(values)) < len(values):
            raise InputError(f"--vary {key}: give the key once, and each of its values once")
        choices[key] = values
    if (count := math.prod(map(len, choices.values()))) > MOST_VARIANTS:
        raise InputError(f"--vary gives {count} combinations; keep to {MOST_VARIANTS}")
    return [dict(zip(choices, values, strict=True)) for values in product(*choices.values())]


def investments(options: list[str], combined: list[dict[str, str]]) -> list[float | None]:
    """What each combination costs to buy.

    Each `--vary` has its `--investment`, and a combination costs the sum. Or one lists all combinations.
    """
    if not options:
        return [None] * len(combined)
    lists = [[_amount(text) for text in option.split(",")] for option in options]
    choices = {key: list(dict.fromkeys(values[key] for values in combined)) for key in combined[0]}
    counts = [len(values) for values in choices.values()]
    if [len(amounts) for amounts in lists] == counts:
        return [sum(amounts) for amounts in product(*lists)]
    if len(lists) == 1 and len(lists[0]) == len(combined):
        return list(lists[0])
    raise InputError(
        f"--investment needs an amount for each value: give it once for each --vary, with "
        f"{' and '.join(map(str, counts))} amounts"
    )


def _amount(text: str) -> float:
    with suppress(ValueError):
        if 0 <= (amount := float(text)) < math.inf:
            return amount
    raise InputError(f'--investment: "{text}" is no amount of money; write them like 0,150000,280000')


def _split(listed: str) -> list[str]:
    """Split at the commas that are outside lists and tables."""
    values, depth = [""], 0
    for letter in listed:
        if letter in "[{":
            depth += 1
        elif letter in "]}":
            depth -= 1
        if letter == "," and not depth:
            values.append("")
        else:
            values[-1] += letter
    return [value.strip() for value in values]
