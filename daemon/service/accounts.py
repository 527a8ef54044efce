"""Operators' accounts: their passwords, the limit on failed sign-ins, and what a visitor may see."""

import hashlib
import os
import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import NamedTuple

from daemon.settings import Settings
from ies_model.errors import InputError

MOST_FAILURES, FAILURES_WITHIN_S = 5, 900
# RFC 9106's Argon2id parameters for little memory.
MEMORY_KIB, ITERATIONS, LANES = 65_536, 3, 4


class Visitor(NamedTuple):
    """Whoever has made a request."""

    # Their name, at a site that they are signed in to.
    operator_of: Callable[[Settings], str | None] = lambda _: None
    form_token: Callable[[], str] = lambda: ""  # against cross-site requests

    def may_read(self, settings: Settings) -> bool:
        return not settings.sign_in_to_read or self.operator_of(settings) is not None


class TooManyFailuresError(Exception):
    """A name has failed to sign in too often, and must wait."""


def check_hashing_is_installed() -> None:
    if find_spec("cryptography") is None:
        raise InputError("[operators] needs the operators extra; install iesd with [operators]")


def hash_of(password: str) -> str:
    """A salted Argon2id hash, in the usual PHC format."""
    from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

    hasher = Argon2id(
        salt=os.urandom(16), length=32, iterations=ITERATIONS, lanes=LANES, memory_cost=MEMORY_KIB
    )
    return hasher.derive_phc_encoded(password.encode())


def _matches(password: str, password_hash: str) -> bool:
    from cryptography.exceptions import InvalidKey
    from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

    try:
        Argon2id.verify_phc_encoded(password.encode(), password_hash)
    except (InvalidKey, ValueError):
        return False
    return True


def session_of(settings: Settings, name: str) -> bytes:
    """What a session's signed cookie holds. It fits one site, and ends when the password changes."""
    password_hash = settings.operators[name].password_hash.get_secret_value()
    return hashlib.sha256("\n".join([settings.name, name, password_hash]).encode()).digest()


class PasswordChecker:
    """Checks passwords, and limits the failures of each name at each site. Use it from one thread."""

    def __init__(self) -> None:
        self._failed_at: dict[tuple[str, str], list[float]] = {}

    def is_right(self, settings: Settings, name: str, password: str) -> bool:
        """An unknown name takes as long and is limited alike, so that it cannot be told from a known one."""
        now, key = time.monotonic(), (settings.name, name)
        self._failed_at = {
            other: recent
            for other, times in self._failed_at.items()
            if (recent := [at for at in times if now - at < FAILURES_WITHIN_S])
        }
        if len(self._failed_at.get(key, ())) >= MOST_FAILURES:
            raise TooManyFailuresError
        account = settings.operators.get(name) or next(iter(settings.operators.values()))
        if _matches(password, account.password_hash.get_secret_value()) and name in settings.operators:
            self._failed_at.pop(key, None)
            return True
        self._failed_at.setdefault(key, []).append(now)
        return False
