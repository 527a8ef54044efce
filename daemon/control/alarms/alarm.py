"""An alarm, and the list of them that a site keeps."""

from pydantic import BaseModel

from daemon.logs import redacted
from ies_model.events import Code, Event, Priority

LONGEST_DETAIL = 400  # the whole list must fit one string of the database


class Acknowledgement(BaseModel):
    """Who has taken an alarm on, when and why."""

    at: int
    who: str
    why: str


class Told(BaseModel):
    """The last message about an alarm that one address has taken."""

    at: int
    of_clearing: bool


class Alarm(BaseModel):
    """One occurrence of a condition that needs a person, from when it is raised until it clears."""

    code: str
    subject: str
    detail: str  # as of the newest event
    since: int
    cleared_at: int | None = None
    acknowledgement: Acknowledgement | None = None
    told: dict[str, Told] = {}  # by the digest of an address

    @classmethod
    def of(cls, event: Event, since: int) -> "Alarm":
        detail = " ".join(redacted(event.detail).split())[:LONGEST_DETAIL]
        return cls(code=str(event.code), subject=event.subject, detail=detail, since=since)

    @property
    def event(self) -> Event:
        return Event(Code[self.code.upper()], self.detail, self.subject)

    @property
    def priority(self) -> Priority:
        return Code[self.code.upper()].priority

    @property
    def identity(self) -> str:
        """Names this occurrence, so that an acknowledgement never covers a later one."""
        return f"{self.code} {self.since} {self.subject}".strip()


class AlarmList(BaseModel):
    """A site's standing alarms, and those that have cleared but are still to be announced."""

    revision: int = 0  # grows with each change, so that the newer of two copies is known
    alarms: list[Alarm] = []

    def standing(self) -> list[Alarm]:
        """Worst first: by priority, then those not acknowledged, then in the order of the table of codes."""
        standing = [alarm for alarm in self.alarms if alarm.cleared_at is None]
        codes = list(Code)
        return sorted(
            standing,
            key=lambda alarm: (-alarm.priority, bool(alarm.acknowledgement), codes.index(alarm.event.code)),
        )
