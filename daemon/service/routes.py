"""The service's routes that change nothing, apart from any web server."""

import json
import time
from http import HTTPStatus
from urllib.parse import parse_qs

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from daemon.control.alarms.wording import as_json
from daemon.database.base import DatabaseError
from daemon.links.base import as_message
from daemon.logs import redacted
from daemon.report.downloads import plan_csv, plan_json
from daemon.report.operate import sign_in_page
from daemon.report.page import render_live
from daemon.service import pages
from daemon.service.accounts import Visitor
from daemon.service.fleet import Fleet
from daemon.service.metrics import Metrics
from daemon.service.runner import Runner
from ies_model.errors import InputError

HTML, JSON, TEXT = "text/html; charset=utf-8", "application/json", "text/plain"
DOWNLOADS = ("/plan.json", "/plan.csv", "/setpoints.json", "/alarms.json")
Response = tuple[HTTPStatus, str, bytes]
NO_SUCH_SITE = HTTPStatus.NOT_FOUND, TEXT, b"Name a site of this service with ?site=NAME; / lists them.\n"
ANYONE = Visitor()


def health(fleet: Fleet) -> Response:
    """`/healthz`: status 200 if every site is healthy, else 503."""
    now = time.time()
    sites = {}
    for runner in fleet.runners.values():
        last = runner.last
        sites[runner.settings.name] = {
            "healthy": runner.is_healthy(),
            "standby": runner.is_standby(),
            "cycle_age_s": runner.completed_at and round(now - runner.completed_at),
            "plan_age_s": round(now - last.planned_at) if last and last.planned_at else None,
            "source": last.decision.source if last else None,
        }
    healthy = all(site["healthy"] for site in sites.values())
    body = json.dumps({"healthy": healthy, "sites": sites, "refused_files": len(fleet.refused)}).encode()
    return HTTPStatus.OK if healthy else HTTPStatus.SERVICE_UNAVAILABLE, JSON, body


def status_page(fleet: Fleet, name: str | None, day: str = "", visitor: Visitor = ANYONE) -> Response:
    """A site's page, now or on an earlier day. Without a name, that of the only site or else the index."""
    is_fleet = len(fleet.runners) > 1 or bool(fleet.refused)
    if name is None and is_fleet:
        return HTTPStatus.OK, HTML, render_live(pages.index_page(fleet, visitor))
    if (runner := find_runner(fleet, name)) is None:
        return NO_SUCH_SITE
    settings = runner.settings
    token = visitor.form_token() if settings.operators else ""
    if not visitor.may_read(settings):
        return HTTPStatus.UNAUTHORIZED, HTML, render_live(sign_in_page(settings), token)
    if not day:
        return HTTPStatus.OK, HTML, render_live(pages.live_page(runner, visitor, is_in_fleet=is_fleet), token)
    try:
        return HTTPStatus.OK, HTML, render_live(pages.earlier_page(settings, day))
    except (InputError, DatabaseError) as error:
        status = HTTPStatus.BAD_REQUEST if isinstance(error, InputError) else HTTPStatus.SERVICE_UNAVAILABLE
        return status, TEXT, redacted(f"The day cannot be shown: {error}.\n").encode()


def find_runner(fleet: Fleet, name: str | None) -> Runner | None:
    """The runner of the named site. Without a name, the only one if there is just one."""
    runners = list(fleet.runners.values())
    if name is None:
        return runners[0] if len(runners) == 1 else None
    return next((runner for runner in runners if runner.settings.name == name), None)


def download(fleet: Fleet, path: str, name: str | None, visitor: Visitor) -> Response:
    """One of `DOWNLOADS`: the alarms, the setpoints in force, or the last plan."""
    if (runner := find_runner(fleet, name)) is None:
        return NO_SUCH_SITE
    settings = runner.settings
    if not visitor.may_read(settings):
        return HTTPStatus.UNAUTHORIZED, TEXT, b"Sign in on this site's page first.\n"
    if path == "/alarms.json":
        alarms = [as_json(alarm, settings) for alarm in runner.alarms.standing()]
        listed = {"site": settings.name, "standby": runner.stands_by, "alarms": alarms}
        return HTTPStatus.OK, JSON, json.dumps(listed).encode()
    if path == "/setpoints.json":
        setpoints = {device: as_message(points) for device, points in runner.valid_setpoints().items()}
        content = {"site": settings.name, "advisory": settings.advisory, "setpoints": setpoints}
        return HTTPStatus.OK, JSON, json.dumps(content).encode()
    if (planned := runner.last_planned) is None:
        return HTTPStatus.SERVICE_UNAVAILABLE, TEXT, b"No plan has been made since the service started.\n"
    if path == "/plan.json":
        return HTTPStatus.OK, JSON, plan_json(planned)
    return HTTPStatus.OK, "text/csv; charset=utf-8", plan_csv(planned)


def respond(fleet: Fleet, metrics: Metrics, target: str, visitor: Visitor = ANYONE) -> Response:
    """Route a request. `target` is its path and query."""
    path, _, query = target.partition("?")
    arguments = {key: values[0] for key, values in parse_qs(query).items()}
    if path == "/":
        return status_page(fleet, arguments.get("site"), arguments.get("day", ""), visitor)
    if path in DOWNLOADS:
        return download(fleet, path, arguments.get("site"), visitor)
    if path == "/healthz":
        return health(fleet)
    if path == "/metrics":
        return HTTPStatus.OK, CONTENT_TYPE_LATEST, generate_latest(metrics.registry)
    return HTTPStatus.NOT_FOUND, TEXT, f"Try /, {', '.join(DOWNLOADS)}, /healthz or /metrics.\n".encode()
