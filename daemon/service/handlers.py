"""The Tornado handlers: sessions, the guard against cross-site requests, and each kind of route.

The event loop only moves bytes. All that may wait or compute runs in a thread.
"""

import asyncio
import hashlib
import time
from collections.abc import Callable
from concurrent.futures import Executor
from http import HTTPStatus
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlsplit

import structlog
from tornado.web import HTTPError, RequestHandler

from daemon.control.operator_overrides import read_operator_overrides
from daemon.report.operate import address, operate_page, refusal_page, sign_in_page
from daemon.report.page import Page, render_live, script
from daemon.service.accounts import PasswordChecker, TooManyFailuresError, Visitor, session_of
from daemon.service.actions import carry_out
from daemon.service.fleet import Fleet
from daemon.service.metrics import Metrics
from daemon.service.routes import HTML, TEXT, find_runner, respond
from daemon.service.runner import Runner
from daemon.settings import Settings
from ies_model.errors import InputError

log = structlog.get_logger(__name__)
SESSION_DAYS = 0.5
LONGEST_NAME = 100
T = TypeVar("T")


class WebContext(NamedTuple):
    """What all handlers share."""

    fleet: Fleet
    metrics: Metrics
    threads: Executor
    passwords: PasswordChecker
    password_thread: Executor  # just one, since a hash takes much memory and a core
    signed_out_at: dict[bytes, float]  # by session; cookies from before then are void


def _cookie_name(settings: Settings) -> str:
    return f"iesd_{hashlib.sha256(settings.name.encode()).hexdigest()[:16]}"


class BaseHandler(RequestHandler):
    """Knows who is signed in to which site."""

    def initialize(self, context: WebContext) -> None:
        self.context = context

    def set_default_headers(self) -> None:
        self.clear_header("Server")
        self.set_header("Cache-Control", "no-store")
        self.set_header("X-Content-Type-Options", "nosniff")

    def compute_etag(self) -> None:
        """No answer is ever revalidated."""

    def write_error(self, status_code: int, **kwargs: Any) -> None:
        self.set_header("Content-Type", TEXT)
        self.finish(f"{HTTPStatus(status_code).phrase}. Nothing was changed.\n")

    def operator_of(self, settings: Settings) -> str | None:
        cookie = self.get_signed_cookie(_cookie_name(settings), max_age_days=SESSION_DAYS) or b""
        signed_in_at, _, session = cookie.partition(b" ")
        for name in settings.operators if session else ():
            is_signed_out = float(signed_in_at) <= self.context.signed_out_at.get(session, -1)
            if session == session_of(settings, name) and not is_signed_out:
                return name
        return None

    def form_token(self) -> str:
        self.set_header("X-Frame-Options", "DENY")  # or another site could lay its own page over the buttons
        return self.xsrf_token.decode()

    async def in_thread(self, work: Callable[[], T], threads: Executor | None = None) -> T:
        return await asyncio.get_running_loop().run_in_executor(threads or self.context.threads, work)


class ReadHandler(BaseHandler):
    """The routes that change nothing."""

    async def get(self) -> None:
        context, visitor = self.context, Visitor(self.operator_of, self.form_token)
        status, kind, body = await self.in_thread(
            lambda: respond(context.fleet, context.metrics, self.request.uri or "/", visitor)
        )
        self.set_status(status)
        self.set_header("Content-Type", kind)
        self.write(body)

    head = get

    def check_xsrf_cookie(self) -> None:
        """Tornado calls this for every method but GET, HEAD and OPTIONS, and these routes take none."""
        raise HTTPError(HTTPStatus.NOT_IMPLEMENTED)


class ScriptHandler(BaseHandler):
    """The pages' scripts. Their addresses change with their content, so a browser keeps them for good."""

    async def get(self, name: str) -> None:
        self.set_header("Content-Type", "text/javascript; charset=utf-8")
        self.set_header("Cache-Control", "public, max-age=31536000, immutable")
        self.write(await self.in_thread(lambda: script(name)))


class OperatorHandler(BaseHandler):
    """The routes of one site that has operators. Tornado has checked the token of each form."""

    runner: Runner

    def prepare(self) -> None:
        runner = find_runner(self.context.fleet, self.get_query_argument("site", None))
        if runner is None or not runner.settings.operators:
            raise HTTPError(HTTPStatus.NOT_FOUND)
        self.runner, self.site = runner, runner.settings
        if self.request.method == "POST" and not self._is_same_origin():
            raise HTTPError(HTTPStatus.FORBIDDEN)

    def _is_same_origin(self) -> bool:
        """The token alone is not enough, since another port of this host could set its cookie."""
        headers = self.request.headers
        if "Sec-Fetch-Site" in headers and headers["Sec-Fetch-Site"] != "same-origin":
            return False
        return "Origin" not in headers or urlsplit(headers["Origin"]).netloc == self.request.host

    def show(self, page: Page, status: HTTPStatus = HTTPStatus.OK) -> None:
        self.set_status(status)
        self.set_header("Content-Type", HTML)
        self.write(render_live(page, self.form_token()))

    def show_sign_in(self, refusal: str = "", status: HTTPStatus = HTTPStatus.OK) -> None:
        self.show(sign_in_page(self.site, refusal), status)

    def go_to_site(self) -> None:
        self.redirect(address("", self.site), status=HTTPStatus.SEE_OTHER)


class SignInHandler(OperatorHandler):
    """`/sign-in`: checks a password, and starts a session for one site."""

    def get(self) -> None:
        self.show_sign_in()

    async def post(self) -> None:
        name = self.get_body_argument("name", "").lower()[:LONGEST_NAME]
        password = self.get_body_argument("password", "", strip=False)
        try:
            is_right = await self.in_thread(
                lambda: self.context.passwords.is_right(self.site, name, password),
                self.context.password_thread,
            )
        except TooManyFailuresError:
            self.show_sign_in(
                "Too many failed sign-ins. Try again in 15 minutes.", HTTPStatus.TOO_MANY_REQUESTS
            )
            return
        who = name if name in self.site.operators else None  # an unknown name may be a mistyped password
        if not is_right:
            log.warning("sign-in failed", site=self.site.name, who=who, address=self.request.remote_ip)
            self.show_sign_in("The name or the password is wrong.", HTTPStatus.FORBIDDEN)
            return
        log.info("signed in", site=self.site.name, who=who, address=self.request.remote_ip)
        self.set_signed_cookie(
            _cookie_name(self.site),
            f"{time.monotonic()} ".encode() + session_of(self.site, name),
            expires_days=SESSION_DAYS,
            httponly=True,
            samesite="Lax",
            secure=self.request.headers.get("Origin", "").startswith("https:"),
        )
        self.go_to_site()


class SignOutHandler(OperatorHandler):
    """`/sign-out`: ends the operator's sessions at this site."""

    def post(self) -> None:
        if operator := self.operator_of(self.site):
            self.context.signed_out_at[session_of(self.site, operator)] = time.monotonic()
        self.clear_cookie(_cookie_name(self.site))
        self.go_to_site()


class OperateHandler(OperatorHandler):
    """`/operate`: the forms of a signed-in operator, and what they send."""

    async def get(self) -> None:
        await self._as_operator(
            lambda operator: operate_page(
                self.site, read_operator_overrides(self.site), operator, int(time.time())
            )
        )

    async def post(self) -> None:
        form = {key: self.get_body_argument(key) for key in self.request.body_arguments}
        await self._as_operator(lambda operator: carry_out(self.runner, operator, form))

    async def _as_operator(self, work: Callable[[str], Page | None]) -> None:
        if not (operator := self.operator_of(self.site)):
            self.show_sign_in("Sign in first. Nothing was changed.", HTTPStatus.FORBIDDEN)
            return
        try:
            page = await self.in_thread(lambda: work(operator))
        except InputError as error:
            self.show(refusal_page(self.site, str(error)), HTTPStatus.BAD_REQUEST)
            return
        if page:
            self.show(page)
        else:
            self.go_to_site()
