"""What a verification finds, and the comparisons that all its checks share."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from daemon.database.base import Value
from daemon.ledger.records.checksums import checksum_state
from daemon.ledger.records.evidence import is_same
from daemon.ledger.records.seal import Seal
from ies_model.core.calendar import iso


class Finding(NamedTuple):
    """A stored value that is not what it should be. None stands for a missing one."""

    time: int
    figure: str
    stored: Any
    expected: Any

    def __str__(self) -> str:
        stored, expected = ("missing" if value is None else value for value in (self.stored, self.expected))
        return f"{iso(self.time)}: {self.figure} is {stored}, and should be {expected}"


@dataclass
class VerificationReport:
    """What a verification found, and how much it covered."""

    findings: list[Finding] = field(default_factory=list)
    seals: list[Seal] = field(default_factory=list)
    steps: int = 0
    unchecked_steps: int = 0  # those whose amounts could not all be worked out again


def agree(one: Value | None, other: Value | None) -> bool:
    """Whether two stored values are equal; numbers may differ by floating-point noise."""
    if isinstance(one, float | int) and isinstance(other, float | int):
        return is_same(one, other)
    return one == other


def differences(
    time: int, prefix: str, stored: Mapping[str, Any], expected: Mapping[str, Any]
) -> Iterator[Finding]:
    """A finding for each name under which the two differ. An absent figure is zero."""
    for name in {**expected, **stored}:
        if not agree(stored.get(name, 0.0), expected.get(name, 0.0)):
            yield Finding(time, prefix + name, stored.get(name), expected.get(name))


def checksum_findings(time: int, record: str, text: str, *, is_required: bool = False) -> Iterator[Finding]:
    """A finding if the record's checksum is wrong, or is required and absent.

    A checksum `is_required` where another record shows that this one was written with one.
    """
    state = checksum_state(text)
    if state == "wrong":
        yield Finding(time, f"the content of {record}", "changed", "as its checksum has it")
    elif state == "absent" and is_required:
        yield Finding(time, f"the checksum of {record}", None, "there")
