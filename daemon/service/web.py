"""The service's read-only HTTP routes."""

import json
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qs, urlencode

import structlog
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from daemon.links.base import as_message
from daemon.report.downloads import plan_csv, plan_json
from daemon.service.fleet import Fleet
from daemon.service.metrics import Metrics
from daemon.service.runner import Runner
from ies_model.errors import InputError

log = structlog.get_logger(__name__)
HTML, JSON, TEXT = "text/html; charset=utf-8", "application/json", "text/plain"
DOWNLOADS = ("/plan.json", "/plan.csv", "/setpoints.json")
Response = tuple[HTTPStatus, str, bytes]
NO_SUCH_SITE = HTTPStatus.NOT_FOUND, TEXT, b"Name a site of this service with ?site=NAME; / lists them.\n"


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


def status_page(fleet: Fleet, name: str | None) -> Response:
    """A site's page; without a name, that of the only site or else the index."""
    from daemon.report import page, status  # late: a service that nobody looks at need not hold them
    from daemon.service.site_view import site_view

    is_fleet = len(fleet.runners) > 1 or bool(fleet.refused)
    if name is None and is_fleet:
        sites = [(runner.settings, runner.last) for runner in fleet.runners.values()]
        return HTTPStatus.OK, HTML, page.render(status.fleet_page(sites, len(fleet.refused), time.time()))
    if (runner := _find_runner(fleet, name)) is None:
        return NO_SUCH_SITE
    query = "?" + urlencode({"site": runner.settings.name}) if is_fleet else ""
    links = []
    if runner.last_planned:
        links.append(page.Hyperlink("Plan as CSV", f"plan.csv{query}"))
    if is_fleet:
        links.append(page.Hyperlink("All sites", "./"))
    content = status.operators_page(site_view(runner, int(time.time())))
    return HTTPStatus.OK, HTML, page.render(replace(content, links=links))


def _find_runner(fleet: Fleet, name: str | None) -> Runner | None:
    """The runner of the named site. Without a name, the only one if there is just one."""
    runners = list(fleet.runners.values())
    if name is None:
        return runners[0] if len(runners) == 1 else None
    return next((runner for runner in runners if runner.settings.name == name), None)


def download(fleet: Fleet, path: str, name: str | None) -> Response:
    """One of `DOWNLOADS`: the setpoints in force, or the last plan."""
    if (runner := _find_runner(fleet, name)) is None:
        return NO_SUCH_SITE
    if path == "/setpoints.json":
        setpoints = {device: as_message(points) for device, points in runner.valid_setpoints().items()}
        content = {"site": runner.settings.name, "advisory": runner.settings.advisory, "setpoints": setpoints}
        return HTTPStatus.OK, JSON, json.dumps(content).encode()
    if (planned := runner.last_planned) is None:
        return HTTPStatus.SERVICE_UNAVAILABLE, TEXT, b"No plan has been made since the service started.\n"
    if path == "/plan.json":
        return HTTPStatus.OK, JSON, plan_json(planned)
    return HTTPStatus.OK, "text/csv; charset=utf-8", plan_csv(planned)


def respond(fleet: Fleet, metrics: Metrics, target: str) -> Response:
    """Route a request. `target` is its path and query."""
    path, _, query = target.partition("?")
    name = parse_qs(query).get("site", [None])[0]
    if path == "/":
        return status_page(fleet, name)
    if path in DOWNLOADS:
        return download(fleet, path, name)
    if path == "/healthz":
        return health(fleet)
    if path == "/metrics":
        return HTTPStatus.OK, CONTENT_TYPE_LATEST, generate_latest(metrics.registry)
    return HTTPStatus.NOT_FOUND, TEXT, f"Try /, {', '.join(DOWNLOADS)}, /healthz or /metrics.\n".encode()


@contextmanager
def serving(fleet: Fleet, metrics: Metrics) -> Iterator[None]:
    """Serve the routes from a background thread within the block, unless the port is 0."""
    server = _listen(fleet, metrics) if fleet.service.port else None
    if server is None:
        yield
        return
    with server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


def _listen(fleet: Fleet, metrics: Metrics) -> ThreadingHTTPServer | None:
    """Bind the server. A failure is an error only if the site file chose the address."""
    host, port = fleet.service.host, fleet.service.port

    class RouteHandler(BaseHTTPRequestHandler):
        """Answers GET and HEAD."""

        timeout = 10

        def do_GET(self) -> None:
            status, kind, body = respond(fleet, metrics, self.path)
            self.send_response(status)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Cache-Control", "no-store")
            self.end_headers()
            if self.command == "GET":
                self.wfile.write(body)

        do_HEAD = do_GET

        def log_message(self, format: str, *args: Any) -> None:
            """Log nothing, since health checks would drown the cycles' lines."""

    class StatusServer(ThreadingHTTPServer):
        """Listens on IPv4 or IPv6, and sends errors to the service's log."""

        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

        def handle_error(self, request: Any, client_address: Any) -> None:
            log.warning("request failed", exc_info=True)

    try:
        return StatusServer((host, port), RouteHandler)
    except OSError as error:
        if fleet.service.model_fields_set & {"host", "port"}:
            raise InputError(
                f"service.port: cannot listen on {host}:{port}: {error.strerror}; choose another"
            ) from None
        # A second service on one machine should still run its plant.
        log.error("the default port is taken, so there is no /healthz; set service.port", port=port)
        return None
