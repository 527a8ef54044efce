"""What all safety rules have in common."""

from collections.abc import Hashable, Iterator
from typing import ClassVar, NamedTuple

from daemon.simulation.stress.checker.facts import Facts

CHECK_EVERY_S = 5


class Breach(NamedTuple):
    """A rule was broken."""

    check: str  # which of the rule's checks found it
    text: str


class SafetyRule:
    """Watches one run. `check` is called every `CHECK_EVERY_S`, and `watch` every second."""

    name: ClassVar[str]
    title: ClassVar[str]

    def __init__(self, facts: Facts) -> None:
        self.facts, self.site = facts, facts.site
        self._spans: dict[Hashable, tuple[int, int]] = {}

    def watch(self) -> Iterator[Breach]:
        yield from ()

    def check(self) -> Iterator[Breach]:
        yield from ()

    def finish(self) -> Iterator[Breach]:
        """Called once, when the run has ended."""
        yield from ()

    def has_lasted(self, seconds: float, *condition: Hashable) -> bool:
        """Note that a condition holds now. Return whether it has at every check for this long."""
        now = self.facts.now
        since, last = self._spans.get(condition, (now, now))
        if now - last > CHECK_EVERY_S:
            since = now
        self._spans[condition] = since, now
        return now - since >= seconds
