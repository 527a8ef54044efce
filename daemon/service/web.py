"""The service's web server, which runs in a thread of its own."""

import asyncio
import logging
import secrets
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import structlog
from tornado.httpserver import HTTPServer
from tornado.web import Application

from daemon.service import handlers
from daemon.service.accounts import PasswordChecker
from daemon.service.fleet import Fleet
from daemon.service.metrics import Metrics
from daemon.settings import ServiceSettings
from ies_model.errors import InputError

log = structlog.get_logger(__name__)
MOST_THREADS = 256  # started only as they are needed, so that /healthz does not wait behind slow pages
LARGEST_BODY = 65_536
IDLE_S = 60


@contextmanager
def serving(fleet: Fleet, metrics: Metrics) -> Iterator[None]:
    """Serve the routes within the block, unless the port is 0."""
    listener = _listen(fleet.service) if fleet.service.port else None
    if listener is None:
        yield
        return
    logging.getLogger("tornado.general").setLevel(logging.ERROR)  # it would log each refused request
    threads, password_thread = ThreadPoolExecutor(MOST_THREADS), ThreadPoolExecutor(1)
    context = handlers.WebContext(fleet, metrics, threads, PasswordChecker(), password_thread, {})
    loop, stopping = asyncio.new_event_loop(), asyncio.Event()

    def run() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(_serve(_application(context), listener, stopping))

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    try:
        yield
    finally:
        loop.call_soon_threadsafe(stopping.set)
        thread.join()
        for executor in (threads, password_thread):
            executor.shutdown(wait=False, cancel_futures=True)


def _application(context: handlers.WebContext) -> Application:
    routes = {
        "/sign-in": handlers.SignInHandler,
        "/sign-out": handlers.SignOutHandler,
        "/operate": handlers.OperateHandler,
        r"/(plotly|page)\.js": handlers.ScriptHandler,
        ".*": handlers.ReadHandler,
    }
    return Application(
        [(path, handler, {"context": context}) for path, handler in routes.items()],
        cookie_secret=secrets.token_hex(32),  # so a restart signs everyone out
        xsrf_cookies=True,
        xsrf_cookie_name="iesd_xsrf",
        xsrf_cookie_kwargs={"httponly": True, "samesite": "Lax"},
        compress_response=True,
        log_function=lambda _: None,  # health checks would drown the cycles' lines
    )


async def _serve(application: Application, listener: socket.socket, stopping: asyncio.Event) -> None:
    server = HTTPServer(
        application, max_body_size=LARGEST_BODY, idle_connection_timeout=IDLE_S, body_timeout=IDLE_S
    )
    server.add_socket(listener)
    await stopping.wait()
    server.stop()
    await server.close_all_connections()


def _listen(service: ServiceSettings) -> socket.socket | None:
    """Bind the port. A failure is an error only if the site file chose the address."""
    host, port = service.host, service.port
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, dualstack_ipv6=host == "::")
    except OSError as error:
        if service.model_fields_set & {"host", "port"}:
            cause = str(error.strerror).partition(" (while")[0]
            raise InputError(
                f"service.port: cannot listen on {host}:{port}: {cause}; choose another"
            ) from None
        # A second service on one machine should still run its plant.
        log.error("the default port is taken, so there is no /healthz; set service.port", port=port)
        return None
    listener.setblocking(False)
    return listener
