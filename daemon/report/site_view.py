"""All that a site's page shows, as plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from daemon.control.alarms.alarm import Alarm
from daemon.control.history import HistoryEntry
from daemon.control.outcome import Outcome
from daemon.feeds.fetch import Fetched
from daemon.inputs.observation import Observation
from daemon.report.measured import Measured
from daemon.settings import Settings
from ies_model.core.base import StepFields
from ies_model.events import Event


@dataclass(frozen=True)
class SiteState:
    """What a service knows of a site without asking its database."""

    settings: Settings  # with the operator overrides
    now: int
    last: Outcome | None  # the last cycle
    events: Sequence[Event]  # what is wrong now
    alarms: Sequence[Alarm] = ()  # that stand
    is_standby: bool = False
    is_handed_over: bool = False  # to local control

    @property
    def current(self) -> Outcome | None:
        """The last cycle, unless its setpoints have expired."""
        return self.last if self.last and self.now < self.last.start + self.last.window.step_s else None


@dataclass(frozen=True)
class SiteView:
    """A site's state, with its readings and its past."""

    state: SiteState
    planned: Outcome | None  # the last cycle that made a plan
    setpoints: Mapping[str, StepFields]  # those that are valid
    observation: Observation
    measured: Measured | str  # or why the database cannot be read
    history: Sequence[HistoryEntry] = ()  # of the last days, oldest first
    feeds: Sequence[Fetched] = ()
    links: Mapping[str, Sequence[Event]] = field(default_factory=dict)  # each link's present faults

    @property
    def followed(self) -> Outcome | None:
        """The cycle whose plan the plant is on, if it is on one."""
        current = self.state.current
        return self.planned if current and current.decision.source != "safe_rule" else None
