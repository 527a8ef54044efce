"""Keeps a model for each series that needs one, trained anew each local day.

The history that a model learns from is kept in the journal. So a restart learns the same model, and
needs no database for it.
"""

from collections.abc import Mapping

import numpy as np

from daemon.database.journal import Journal
from daemon.forecasting.history import History
from daemon.forecasting.model import Model
from daemon.settings import Settings
from ies_model.core.base import Array
from ies_model.core.calendar import DAY_S, period
from ies_model.core.window import Window
from ies_model.state import State

LEARNING_DAYS = 56  # how much history a model learns from
MIN_HISTORY_DAYS = 14  # with fewer days of values there is no model


def is_builtin(settings: Settings, name: str) -> bool:
    """Whether the site file asks iesd to forecast this series itself."""
    return settings.of_series(name).forecast == "builtin"


class Forecaster:
    """Each series' history and its model, which is trained when it is first asked for."""

    def __init__(self, settings: Settings, journal: Journal) -> None:
        self._settings, self._journal = settings, journal
        self._histories: dict[str, History | None] = {}
        self._models: dict[str, Model] = {}

    def span(self, now: int) -> Window:
        """The steps that today's models learn from. They end at the last local midnight."""
        settings = self._settings
        midnight = settings.step_start(period(now, "day", settings.zone)[0])
        steps = LEARNING_DAYS * DAY_S // settings.horizon.step_s
        return settings.window(midnight - LEARNING_DAYS * DAY_S, steps, {}, State())

    def wants_history(self, name: str, now: int) -> bool:
        """Whether a series' history should be read: once a day, and in every cycle while it is too short.

        So a history that is loaded later is used at once.
        """
        history = self._history(name)
        return (
            history is None
            or history.known_days < MIN_HISTORY_DAYS
            or history.span.times[0] != self.span(now).times[0]
        )

    def keep(self, name: str, span: Window, values: Array, regressors: Mapping[str, Array]) -> None:
        """Replace a series' history, in the journal too, and drop the model of the old one."""
        content = {
            "start": int(span.times[0]),
            "step_s": span.step_s,
            "values": values.tolist(),
            "regressors": {other: series.tolist() for other, series in regressors.items()},
            "builtin": is_builtin(self._settings, name),
        }
        with self._journal.transaction():
            self._journal.remember_series(f"history.{name}", content)
        self._histories[name] = History(span, values, dict(regressors))
        self._models.pop(name, None)

    def history(self, name: str, now: int) -> History | None:
        """A series' history; None while it is too short."""
        history = self._history(name)
        is_usable = history and history.known_days >= MIN_HISTORY_DAYS and history.span.times[-1] < now
        return history if is_usable else None

    def model(self, name: str, now: int) -> Model | None:
        """A series' model; None while its history is too short."""
        if (history := self.history(name, now)) is None:
            return None
        if name not in self._models:
            self._models[name] = Model(history)
        return self._models[name]

    def _history(self, name: str) -> History | None:
        if name not in self._histories:
            self._histories[name] = self._recall(name)
        return self._histories[name]

    def _recall(self, name: str) -> History | None:
        """The history in the journal, unless the site file has changed what it means."""
        settings = self._settings
        kept = self._journal.recall(f"history.{name}")
        wanted = (
            settings.horizon.step_s,
            is_builtin(settings, name),
            set(settings.of_series(name).regressors),
        )
        if not kept or (kept["step_s"], kept["builtin"], set(kept["regressors"])) != wanted:
            return None
        return History(
            settings.window(kept["start"], len(kept["values"]), {}, State()),
            np.array(kept["values"]),
            {other: np.array(series) for other, series in kept["regressors"].items()},
        )
