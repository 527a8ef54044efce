"""The time limit of a search."""

import time
from typing import NamedTuple

GRACE_S = 2.0  # past the time limit, to turn the solver's last solution into a plan


class Deadline(NamedTuple):
    """The moment at which to stop, on the clock of `time.monotonic`."""

    at: float

    def left_s(self) -> float:
        """The seconds until then; negative once it has passed."""
        return self.at - time.monotonic()

    def halfway(self) -> "Deadline":
        """The moment at which half of the time that is left has passed."""
        return Deadline((self.at + time.monotonic()) / 2)

    def with_grace(self) -> "Deadline":
        """This deadline, or a later one if less than `GRACE_S` is left."""
        return Deadline(max(self.at, time.monotonic() + GRACE_S))
