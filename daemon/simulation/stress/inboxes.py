"""The simulated notification addresses, which keep what they are sent."""

import re
from collections import defaultdict
from typing import NamedTuple

from daemon.links.notification import Notification, NotificationError
from daemon.simulation.stress.virtual_time import VirtualTime
from ies_model.events import Code

TIMEOUT_S = 30


class Received(NamedTuple):
    """A message, and when it came."""

    time: float
    message: Notification


class Inboxes:
    """Reads each message as a person would: a paragraph for each alarm, which starts with its headline."""

    def __init__(self, time: VirtualTime) -> None:
        self._time = time
        self.hanging: set[str] = set()  # the addresses that do not answer
        self.received: dict[str, list[Received]] = defaultdict(list)
        self.pings: list[float] = []
        self.duplicates: list[str] = []  # the headlines of alarms that were announced while they stood
        self._standing: dict[str, dict[tuple[str, str], str]] = defaultdict(dict)  # by title and start

    def deliver(self, address: str, message: Notification) -> None:
        if address in self.hanging:
            self._time.sleep(TIMEOUT_S)
            raise NotificationError("it cannot be reached")
        self.received[address].append(Received(self._time.now, message))
        before = set(self._standing[address])
        for paragraph in reversed(message.body.split("\n\n")):  # clearings first
            state, _, title = paragraph.partition("\n")[0].partition(": ")
            ((since, code),) = re.findall(
                r"(?m)^(?:Since|From) (\w+ \d+ \w+ [\d:]+).* Code: (\w+)\.$", paragraph
            )
            if state == "Cleared":
                self._standing[address].pop((title, since), None)
                before.discard((title, since))
                continue
            if state.endswith("alarm") and (title, since) in before:
                self.duplicates.append(title)
            self._standing[address][title, since] = code

    def has_heard(self, address: str, code: Code) -> bool:
        """Whether an address was told of an alarm with this code, and not yet of its clearing."""
        return str(code) in self._standing[address].values()
