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
from urllib.parse import parse_qs

import structlog
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from daemon.service.fleet import Fleet
from daemon.service.metrics import Metrics
from ies_model.errors import InputError

log = structlog.get_logger(__name__)
HTML = "text/html; charset=utf-8"
Response = tuple[HTTPStatus, str, bytes]


def health(fleet: Fleet) -> Response:
    sites, now = {}, time.time()
    for runner in fleet.runners.values():
        last = runner.last
        sites[runner.settings.name] = {
            "healthy": runner.is_healthy(),
            "cycle_age_s": runner.completed_at and round(now - runner.completed_at),
            "plan_age_s": round(now - last.planned_at) if last and last.planned_at else None,
            "source": last.decision.source if last else None,
        }
    healthy = all(site["healthy"] for site in sites.values())
    body = json.dumps({"healthy": healthy, "sites": sites, "refused_files": len(fleet.refused)}).encode()
    return HTTPStatus.OK if healthy else HTTPStatus.SERVICE_UNAVAILABLE, "application/json", body


def status_page(fleet: Fleet, name: str | None) -> Response:
    """A site's page; without a name, that of the only site or else the index."""
    from daemon.report import page, status  # late: a service that nobody looks at need not hold them

    runners, now = {runner.settings.name: runner for runner in fleet.runners.values()}, time.time()
    is_fleet = len(runners) > 1 or bool(fleet.refused)
    if name is None and is_fleet:
        sites = [(runner.settings, runner.last) for runner in runners.values()]
        return HTTPStatus.OK, HTML, page.render(status.fleet_page(sites, len(fleet.refused), now))
    runner = runners.get(name or next(iter(runners)))
    if runner is None:
        return HTTPStatus.NOT_FOUND, "text/plain", b"This service runs no such site. Try /.\n"
    content = status.site_page(runner.settings, runner.last, runner.last_planned, now)
    links = [page.Link("All sites", "./")] if is_fleet else []
    return HTTPStatus.OK, HTML, page.render(replace(content, links=links))


def respond(fleet: Fleet, metrics: Metrics, target: str) -> Response:
    path, _, query = target.partition("?")
    if path == "/":
        return status_page(fleet, parse_qs(query).get("site", [None])[0])
    if path == "/healthz":
        return health(fleet)
    if path == "/metrics":
        return HTTPStatus.OK, CONTENT_TYPE_LATEST, generate_latest(metrics.registry)
    return HTTPStatus.NOT_FOUND, "text/plain", b"Try /, /healthz or /metrics.\n"


@contextmanager
def serving(fleet: Fleet, metrics: Metrics) -> Iterator[None]:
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
    host, port = fleet.service.host, fleet.service.port

    class Handler(BaseHTTPRequestHandler):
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
            """Health checks would drown the cycles' lines."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

        def handle_error(self, request: Any, client_address: Any) -> None:
            log.warning("request failed", exc_info=True)

    try:
        return Server((host, port), Handler)
    except OSError as error:
        if fleet.service.model_fields_set & {"host", "port"}:
            raise InputError(
                f"service.port: cannot listen on {host}:{port}: {error.strerror}; choose another"
            ) from None
        # A second service on one machine should still run its plant.
        log.error("the default port is taken, so there is no /healthz; set service.port", port=port)
        return None
