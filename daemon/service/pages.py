"""The live pages that anyone who may read a site sees: the site, an earlier day, and a fleet's index."""

import time
from contextlib import closing
from dataclasses import replace
from datetime import date, timedelta
from functools import partial

from daemon.database import open_without_patience
from daemon.report.fleet_page import fleet_page
from daemon.report.forms import Form, FormField
from daemon.report.operate import acknowledge_form, address
from daemon.report.page import Hyperlink, Page
from daemon.report.past import day_page
from daemon.report.status import operators_page
from daemon.service.accounts import Visitor
from daemon.service.fleet import Fleet
from daemon.service.gathering import fleet_sites, site_view
from daemon.service.runner import Runner
from daemon.settings import Settings
from ies_model.errors import InputError


def index_page(fleet: Fleet, visitor: Visitor) -> Page:
    runners = list(fleet.runners.values())
    readable = [runner for runner in runners if visitor.may_read(runner.settings)]
    private = [runner.settings.name for runner in runners if runner not in readable]
    return fleet_page(fleet_sites(readable, int(time.time())), private, len(fleet.refused))


def live_page(runner: Runner, visitor: Visitor, *, is_in_fleet: bool) -> Page:
    settings = runner.settings
    operator = visitor.operator_of(settings)
    links = []
    if operator:
        links.append(Hyperlink(f"Operate as {operator}", address("operate", settings)))
    elif settings.operators:
        links.append(Hyperlink("Sign in", address("sign-in", settings)))
    if runner.last_planned:
        links.append(Hyperlink("Plan as CSV", address("plan.csv", settings)))
    if is_in_fleet:
        links.append(Hyperlink("All sites", "./"))
    acknowledge = partial(acknowledge_form, settings) if operator else None
    page = operators_page(site_view(runner, int(time.time())), acknowledge, _day_form(settings))
    return replace(page, links=links)


def earlier_page(settings: Settings, text: str) -> Page:
    """The page of a day such as `2027-03-01`. Raises `InputError` or `DatabaseError`."""
    try:
        day = date.fromisoformat(text)
    except ValueError:
        raise InputError("write the day like 2027-03-01") from None
    if not 1971 <= day.year <= 2100:
        raise InputError("the day is not between 1971 and 2100")
    with closing(open_without_patience(settings, create=False)) as database:
        page = day_page(settings, database, day, _day_form(settings, text))
    now = address("", settings)
    neighbours = {"Day before": day - timedelta(days=1), "Day after": day + timedelta(days=1)}
    links = [Hyperlink(name, f"{now}&day={other}") for name, other in neighbours.items()]
    return replace(page, links=[*links, Hyperlink("Now", now)])


def _day_form(settings: Settings, day: str = "") -> Form:
    return Form(
        "./", "Show the day", {"site": settings.name}, [FormField("day", "Day", "date", day)], method="get"
    )
