"""Decides what each notification address is told, and when.

There is no queue. Each alarm records what each address has taken, so all that is owed goes in one message,
and a restart or a standby carries on where this service stopped.
"""

import hashlib
import math
from collections.abc import Iterable

from daemon.control.alarms.alarm import Alarm
from daemon.control.alarms.wording import local_time, text_of
from daemon.links.notification import Notification
from daemon.settings import Settings
from daemon.settings.notify import NotifySettings
from ies_model.core.calendar import HOUR_S, MINUTE_S
from ies_model.events import Priority

RETRY_S = 60
FIRST_RETRY_S = 10


class Recipient:
    """One address, with its rate limit and its retries. Times are on the monotonic clock."""

    def __init__(self, url: str) -> None:
        self.url = url
        self.digest = hashlib.sha256(url.encode()).hexdigest()[:8]  # names it in stored data
        self.failures = 0  # in a row
        self.trouble = ""
        self._retry_at = -math.inf
        self._rested_at = -math.inf  # when its whole burst is available again

    def may_send(self, settings: NotifySettings, now: float) -> bool:
        spacing_s = HOUR_S / settings.messages_per_hour
        return now >= self._retry_at and self._rested_at - now <= HOUR_S - spacing_s

    def note_success(self, settings: NotifySettings, now: float) -> None:
        self._rested_at = max(self._rested_at, now) + HOUR_S / settings.messages_per_hour
        self.failures = 0

    def note_failure(self, trouble: str, now: float) -> None:
        self._retry_at = now + (RETRY_S if self.failures else FIRST_RETRY_S)
        self.failures, self.trouble = self.failures + 1, trouble

    def is_owed(self, alarm: Alarm, settings: NotifySettings, now: int) -> bool:
        """Whether it is due a message about this alarm. `now` is on the wall clock."""
        told = alarm.told.get(self.digest)
        if told is None:
            return alarm.priority >= settings.lowest
        if alarm.cleared_at is not None:
            return not told.of_clearing
        is_repeated = alarm.priority == Priority.CRITICAL and not alarm.acknowledgement
        return is_repeated and 0 < MINUTE_S * settings.repeat_minutes <= abs(now - told.at)


def notification_of(alarms: Iterable[Alarm], recipient: Recipient, settings: Settings) -> Notification:
    """One message about these alarms. The worst that stands gives the title."""
    ordered = sorted(alarms, key=lambda alarm: (alarm.cleared_at is not None, -alarm.priority, alarm.since))
    worst = ordered[0]
    more = f" (and {len(ordered) - 1} more)" if len(ordered) > 1 else ""
    title = f"{settings.name}: {_headline(worst, recipient, settings)}{more}"
    body = "\n\n".join(
        "\n".join([_headline(alarm, recipient, settings), *_lines(alarm, recipient, settings)])
        for alarm in ordered
    )
    if worst.cleared_at is not None:
        return Notification(title, body, "success")
    return Notification(title, body, "failure" if worst.priority == Priority.CRITICAL else "warning")


def _headline(alarm: Alarm, recipient: Recipient, settings: Settings) -> str:
    state = f"{alarm.priority.name.capitalize()} alarm"
    if alarm.cleared_at is not None:
        state = "Cleared"
    elif recipient.digest in alarm.told:
        state = "Still not acknowledged"
    return f"{state}: {text_of(alarm.event, settings).title}"


def _lines(alarm: Alarm, recipient: Recipient, settings: Settings) -> list[str]:
    words, since = text_of(alarm.event, settings), local_time(alarm.since, settings)
    ending = f"({settings.timezone}). Site: {settings.name}. Code: {alarm.code}."
    if alarm.cleared_at is None:
        when = f"Since {since} {ending}"
        return [words.happened, words.response, f"What to do: {words.action}", when]
    when = f"From {since} to {local_time(alarm.cleared_at, settings)} {ending}"
    return [when] if recipient.digest in alarm.told else [words.happened, when]
