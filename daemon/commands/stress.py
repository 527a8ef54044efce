"""`iesd stress`: rehearses a site under random faults, and checks the safety rules."""

from argparse import Namespace

from daemon.commands.common import check_writable, print_json, print_notes, progress, settings_of
from daemon.commands.history_file import read_history
from daemon.report.page import write
from daemon.simulation.stress.campaign import Campaign, run_campaign
from daemon.simulation.stress.report import headline, stress_page, violation_title
from daemon.simulation.stress.scenario import Scenario
from daemon.simulation.stress.weaknesses import weaknesses
from ies_model.errors import InputError

MOST_RUNS = 100_000
HOURS = (0.25, 168)


def main(arguments: Namespace) -> int:
    if not 1 <= arguments.runs <= MOST_RUNS:
        raise InputError(f"--runs is {arguments.runs}; give 1 to {MOST_RUNS}")
    if not HOURS[0] <= arguments.hours <= HOURS[1]:
        raise InputError(f"--hours is {arguments.hours:g}; give {HOURS[0]} to {HOURS[1]}")
    settings, recording = settings_of(arguments), None
    if arguments.data:
        _, recording = read_history(arguments, settings, "perfect")
        print_notes(f"{arguments.data}: {note}" for note in recording.notes)
    if arguments.report:
        check_writable(arguments.report)
    seeds = range(arguments.seed, arguments.seed + arguments.runs)
    scenarios = [Scenario.of(settings, seed, arguments.hours, recording) for seed in seeds]
    campaign = run_campaign(scenarios, settings.service, progress)
    if arguments.json:
        print_json(campaign.to_dict() | {"weaknesses": weaknesses(settings)})
    else:
        _print_violations(campaign)
        for weakness in weaknesses(settings):
            print(f"Weakness: {weakness}")
        print(headline(campaign))
    if arguments.report:
        write(stress_page(settings, campaign), arguments.report)
        print_notes([f"Report: {arguments.report}"])
    return 1 if campaign.violations else 0


def _print_violations(campaign: Campaign) -> None:
    for violation in campaign.violations:
        print(f"{violation_title(violation)}: {violation.text}")
        for cause in [*map(str, violation.faults)] or ["no fault at all"]:
            print(f"  It takes: {cause}")
        for moment in violation.timeline:
            print(f"    {moment}")
        print()
