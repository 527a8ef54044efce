"""Revisions: the append-only history of the corrections to each step."""

from typing import Literal, NamedTuple

from pydantic import BaseModel

from daemon.ledger.records.entry import Basis, Entry
from daemon.ledger.records.figures import Change

Cause = Literal["late data", "rebook", "earlier step"]


class Revision(BaseModel):
    """One correction of one step. It is stored as JSON, and never changed."""

    start: int
    end: int
    number: int  # counts from 1; a step's first booking is 0
    at: int  # when it was made
    cause: Cause
    reason: str
    was_asked_for: bool  # by `iesd rebook`, which gave the reason
    basis: tuple[Basis, Basis]  # before and after
    changes: dict[str, Change]  # keyed like `cost.energy`
    replaced: Entry | None  # left out where only an earlier step has changed


class StoredRevision(NamedTuple):
    """A revision as the database holds it, not yet parsed."""

    start: int  # of its step
    number: int  # 0 if its tag is no number
    text: str
