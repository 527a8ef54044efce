"""Where a cycle's setpoints go, besides the database."""

from daemon.control.outcome import Outcome
from daemon.database.base import Points
from daemon.inputs.estimator import Estimate
from daemon.runtime import Runtime
from ies_model.events import Event


class Outlet:
    """This one leads nowhere, as in a backtest. The service's is `CommandPath`."""

    def __init__(self, runtime: Runtime) -> None:
        self.issuing = runtime.lock()  # held by whoever calls `gated` and `issue`

    def take_estimate(self, estimate: Estimate, at: float) -> None:
        """Take note of a newer estimate of the plant."""

    def gated(self, outcome: Outcome, setpoints: list[Points]) -> list[Points]:
        """Adopt a decision, and return its setpoints as they may go to the plant now."""
        return setpoints

    def issue(self, setpoints: list[Points], *, is_in_outbox: bool = False) -> None:
        """Start sending setpoints."""

    def finish(self, *, is_stored: bool) -> list[Event]:
        """Wait for their delivery, after the outbox has had its turn. Return `troubles`."""
        return self.troubles

    @property
    def troubles(self) -> list[Event]:
        return []

    def not_in_force(self) -> set[str] | None:
        """The devices at which the decision's command is not in force. None if it cannot tell."""
        return None

    def wrong_meters(self) -> list[str]:
        """The supplies whose meters have failed the test of real-time balancing."""
        return []

    def left_to_watchdogs(self) -> set[str]:
        """The devices that went to local control while no service ran."""
        return set()
