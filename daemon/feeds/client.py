"""The HTTP client that all feeds share, with timeouts, rate limits and a short-lived cache of replies."""

import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from typing import NamedTuple
from urllib.parse import urlsplit

from ies_model.core.calendar import DAY_S, HOUR_S, iso

CACHE_S = 50  # how long a result is reused; less than the first back-off, so that a retry is really sent
BAN_S = 600  # after "too many requests" that names no time; ENTSO-E bans for that long
MAX_WAIT_S = 61  # a routine fetch waits out a per-minute rate limit, but fails at an hourly one
MAX_PATIENT_WAIT_S = HOUR_S + 1
PATIENT_PAUSES_S = (60, 120, 240, 480, BAN_S)  # after each refusal in a row that names no time
MAX_REPLY_BYTES = 50_000_000


class FeedError(Exception):
    """A request that failed or was refused. The message never has the path or query, where a token may be."""


class RateLimit(NamedTuple):
    """A provider's rate limit: at most `requests` in any `within_s` seconds."""

    requests: int
    within_s: float


class Reply(NamedTuple):
    """The status and body of an HTTP response."""

    status: int
    body: bytes


class _TooManyRequests(NamedTuple):
    """A response that asks for a pause."""

    status: int
    retry_after: str  # the header, which may be empty


@dataclass
class _CacheEntry:
    """The result of a recent request."""

    at: float
    result: Reply | str  # a text says why it failed


@dataclass
class _HostState:
    """The state kept for one host. Requests to it run one at a time, so a duplicate hits the cache."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    requested_at: deque[float] = field(default_factory=lambda: deque(maxlen=10_000))
    paused_until: float = 0
    cache: dict[str, _CacheEntry] = field(default_factory=dict)

    def wait_s(self, limits: tuple[RateLimit, ...]) -> float:
        """How long to wait until another request keeps within all the limits. Zero or less means no wait."""
        reached = [limit for limit in limits if len(self.requested_at) >= limit.requests]
        free_at = [self.requested_at[-limit.requests] + limit.within_s for limit in reached]
        return max(free_at) - time.monotonic() if free_at else 0


class Client:
    """A thread-safe HTTP client. The sites of a fleet share one, and so share its rate limits and cache.

    With `announce_wait` it is patient, as a fetch of history needs: it waits out a rate limit of up to an
    hour, and repeats the request that was refused. That function gets a sentence before each wait.
    """

    def __init__(self, announce_wait: Callable[[str], None] | None = None) -> None:
        self._announce_wait = announce_wait
        self._servers: dict[str, _HostState] = defaultdict(_HostState)
        self._lock = threading.Lock()
        self.started_at = time.time()

    def get(
        self, url: str, headers: Mapping[str, str], timeout_s: float, limits: tuple[RateLimit, ...]
    ) -> Reply:
        """Send a GET request, or reuse a recent result of the same one. Raises `FeedError` on failure."""
        host = urlsplit(url).netloc
        key = repr((url, headers))
        with self._lock:
            server = self._servers[host]
        with server.lock:
            now = time.time()
            server.cache = {k: entry for k, entry in server.cache.items() if 0 <= now - entry.at < CACHE_S}
            if key not in server.cache:
                for pause_s in PATIENT_PAUSES_S if self._announce_wait else (BAN_S,):
                    self._wait_for_rate_limit(host, server, limits)
                    result = _request(url, headers, timeout_s)
                    if not isinstance(result, _TooManyRequests):
                        break
                    server.paused_until = time.time() + min(_pause_s(result.retry_after, pause_s), DAY_S)
                if isinstance(result, _TooManyRequests):
                    result = f"answers {result.status}: no requests until {iso(int(server.paused_until))}"
                server.cache[key] = _CacheEntry(time.time(), result)
            result = server.cache[key].result
        if isinstance(result, str):
            raise FeedError(f"{host} {result}")
        return result

    def _wait_for_rate_limit(self, host: str, server: _HostState, limits: tuple[RateLimit, ...]) -> None:
        """Sleep until a request is allowed, and count it. Raises if that would take too long."""
        pause_s = server.paused_until - time.time()
        if pause_s > DAY_S:  # the clock was set back
            pause_s = 0
        if pause_s > (MAX_PATIENT_WAIT_S if self._announce_wait else 0):
            raise FeedError(f"{host} has asked for no requests until {iso(int(server.paused_until))}")
        wait_s = max(server.wait_s(limits), pause_s, 0)
        if wait_s > (MAX_PATIENT_WAIT_S if self._announce_wait else MAX_WAIT_S):
            raise FeedError(f"the rate limit for {host} is reached until {iso(int(time.time() + wait_s))}")
        if self._announce_wait and wait_s >= 1:
            self._announce_wait(f"Waiting {wait_s:.0f} s for the rate limit of {host}.")
        time.sleep(wait_s)
        # The sites that queued meanwhile must still find their replies, or each would wait in its turn.
        for entry in server.cache.values():
            entry.at += wait_s
        server.requested_at.append(time.monotonic())


def _request(url: str, headers: Mapping[str, str], timeout_s: float) -> Reply | _TooManyRequests | str:
    """Send one request. Return the reply, or a text that says why it failed."""
    import requests  # imported here, so that a site with no feed does not load it
    import urllib3

    deadline = time.monotonic() + timeout_s
    body = bytearray()
    headers = {"User-Agent": "iesd", **headers}
    try:
        # No redirect is followed: it would take the token to a server that the site file does not name.
        with requests.get(
            url, headers=headers, timeout=timeout_s, stream=True, allow_redirects=False
        ) as reply:
            pause = reply.headers.get("Retry-After", "")
            if reply.status_code == 429 or (reply.status_code == 503 and pause):
                return _TooManyRequests(reply.status_code, pause)
            if reply.is_redirect:
                target = urlsplit(reply.headers["Location"]).netloc or "another path"
                return f"redirects to {target}; set url to it"
            while chunk := reply.raw.read1(2**16, decode_content=True):
                body += chunk
                if time.monotonic() > deadline:  # the library's limit is on each read
                    raise requests.Timeout
                if len(body) > MAX_REPLY_BYTES:
                    return f"sends more than {MAX_REPLY_BYTES // 10**6} MB"
            return Reply(reply.status_code, bytes(body))
    except (requests.Timeout, urllib3.exceptions.TimeoutError):
        return f"has not answered within {timeout_s:g} s"
    except requests.exceptions.SSLError:
        return "fails TLS, or has a certificate that is not trusted"
    except (requests.RequestException, urllib3.exceptions.HTTPError) as error:
        return f"cannot be reached, or broke off ({type(error).__name__})"


def _pause_s(retry_after: str, default_s: float) -> float:
    """The pause that a Retry-After header asks for, which it gives as seconds or as a date."""
    with suppress(ValueError):
        return int(retry_after)
    with suppress(ValueError):
        return parsedate_to_datetime(retry_after).timestamp() - time.time()
    return default_s
