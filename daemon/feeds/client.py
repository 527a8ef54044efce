"""The one HTTP client of all feeds: time-outs, rate limits, and one request for those who ask alike."""

import threading
import time
from collections import defaultdict, deque
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from typing import NamedTuple
from urllib.parse import urlsplit

from ies_model.core.calendar import DAY_S, iso

SHARED_S = 50  # how long an answer also serves others; less than the first back-off
BAN_S = 600  # after "too many requests" that names no time; ENTSO-E bans for that long
LONGEST_WAIT_S = 61  # for a rate limit. History waits out a minute's limit, and fails at an hour's
LARGEST_BYTES = 50_000_000


class FeedError(Exception):
    """Its message never holds a request's path or query, where a token may be."""


class Limit(NamedTuple):
    requests: int
    within_s: float


class Reply(NamedTuple):
    status: int
    body: bytes


@dataclass
class _Server:
    """Asked one request at a time, so that those who wait find the answer."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    asked_at: deque[float] = field(default_factory=lambda: deque(maxlen=10_000))
    paused_until: float = 0
    answers: dict[str, tuple[float, Reply | str]] = field(default_factory=dict)  # a text says why it failed

    def wait_s(self, limits: tuple[Limit, ...]) -> float:
        reached = (own for own in limits if len(self.asked_at) >= own.requests)
        return max(
            (self.asked_at[-own.requests] + own.within_s - time.monotonic() for own in reached), default=0
        )


class Client:
    def __init__(self) -> None:
        self._servers: dict[str, _Server] = defaultdict(_Server)
        self._lock = threading.Lock()
        self.started_at = time.time()

    def get(self, url: str, headers: Mapping[str, str], timeout_s: float, limits: tuple[Limit, ...]) -> Reply:
        host, key = urlsplit(url).netloc, repr((url, headers))
        with self._lock:
            server = self._servers[host]
        with server.lock:
            now = time.time()
            server.answers = {key: own for key, own in server.answers.items() if 0 <= now - own[0] < SHARED_S}
            if key not in server.answers:
                _take_turn(host, server, limits)
                answer = _ask(server, url, headers, timeout_s)
                server.answers[key] = time.time(), answer
            answer = server.answers[key][1]
        if isinstance(answer, str):
            raise FeedError(f"{host} {answer}")
        return answer


def _take_turn(host: str, server: _Server, limits: tuple[Limit, ...]) -> None:
    if 0 < server.paused_until - time.time() <= DAY_S:
        raise FeedError(f"{host} has asked for no requests until {iso(int(server.paused_until))}")
    if (wait_s := server.wait_s(limits)) > LONGEST_WAIT_S:
        raise FeedError(f"the rate limit for {host} is reached until {iso(int(time.time() + wait_s))}")
    time.sleep(max(wait_s, 0))
    server.asked_at.append(time.monotonic())


def _ask(server: _Server, url: str, headers: Mapping[str, str], timeout_s: float) -> Reply | str:
    import requests  # late: a site with no feed need not hold it
    import urllib3

    deadline, body = time.monotonic() + timeout_s, bytearray()
    headers = {"User-Agent": "iesd", **headers}
    try:
        # No redirect is followed: it would take the token to a server that the site file does not name.
        with requests.get(
            url, headers=headers, timeout=timeout_s, stream=True, allow_redirects=False
        ) as reply:
            pause = reply.headers.get("Retry-After", "")
            if reply.status_code == 429 or (reply.status_code == 503 and pause):
                server.paused_until = time.time() + min(_pause_s(pause), DAY_S)
                return f"answers {reply.status_code}: no requests until {iso(int(server.paused_until))}"
            if reply.is_redirect:
                target = urlsplit(reply.headers["Location"]).netloc or "another path"
                return f"redirects to {target}; set url to it"
            while chunk := reply.raw.read1(2**16, decode_content=True):
                body += chunk
                if time.monotonic() > deadline:  # the library's limit is on each read
                    raise requests.Timeout
                if len(body) > LARGEST_BYTES:
                    return f"sends more than {LARGEST_BYTES // 10**6} MB"
            return Reply(reply.status_code, bytes(body))
    except (requests.Timeout, urllib3.exceptions.TimeoutError):
        return f"has not answered within {timeout_s:g} s"
    except requests.exceptions.SSLError:
        return "fails TLS, or has a certificate that is not trusted"
    except (requests.RequestException, urllib3.exceptions.HTTPError) as error:
        return f"cannot be reached, or broke off ({type(error).__name__})"


def _pause_s(retry_after: str) -> float:
    with suppress(ValueError):
        return int(retry_after)
    with suppress(ValueError):
        return parsedate_to_datetime(retry_after).timestamp() - time.time()
    return BAN_S
