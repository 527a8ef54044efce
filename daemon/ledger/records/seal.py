"""Seals: a hash chain over the closed periods.

Closing a period stores a copy of its entries that never changes, and a digest of that copy and of the seal
before. So the newest digest covers every sealed period.
"""

import hashlib
import json
from collections.abc import Iterable

from pydantic import BaseModel


class Seal(BaseModel):
    """One closed period, and its link in the hash chain."""

    start: int
    until: int
    closed_at: int
    steps: int
    previous: str | None  # the digest of the seal before
    digest: str
    revisions_digest: str | None = None  # of the revisions that its steps had then; None in format 2


def digest_of(site: str, start: int, until: int, previous: str | None, entries: Iterable[str]) -> str:
    """SHA-256 over a heading and the entries, a line each. Each entry names its terms by their own digest."""
    return digest_of_lines([json.dumps([site, start, until, previous]), *entries])


def digest_of_lines(lines: Iterable[str]) -> str:
    """The SHA-256 of the lines, in hexadecimal."""
    digest = hashlib.sha256()
    for text in lines:
        digest.update(f"{text}\n".encode())
    return digest.hexdigest()
