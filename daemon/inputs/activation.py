"""A device's reports of activated reserve. A report that has gone missing is unknown, and never zero.

A device is expected to report if the site file polls or maps the field, or if it has done so within a week.
Any other device is taken never to be activated.
"""

from functools import cached_property

import numpy as np

from daemon.inputs.observation import Observation
from daemon.inputs.sources import telemetry_source
from daemon.inputs.validity import telemetry_values
from daemon.settings import Settings
from ies_model.core.base import Array
from ies_model.devices.component import ACTIVATION
from ies_model.events import Code, Event

LATE_S = 10  # a report holds for two sampling intervals, and this much more
FIRST_INTERVAL_S = 30  # the sampling interval, until two reports show it
RECENT_REPORTS = 10  # that the sampling interval is worked out from
LOST_AFTER_S = 30  # a shorter gap raises no alarm


class ActivationReports:
    """Reads one device's `activation_kw` from an observation."""

    def __init__(self, settings: Settings, name: str) -> None:
        self._settings, self.name = settings, name

    @cached_property
    def _is_set_up(self) -> bool:
        settings, name = self._settings, self.name
        if name not in settings.held_reserves.holders:
            return False
        return ACTIVATION in settings.telemetry.get(name, {}) or (name, ACTIVATION) in settings.polling_links

    def at(self, observation: Observation, times: Array) -> Array:
        """What an aggregator had added to the device's output at each time; NaN where that is unknown."""
        reported_at, values_kw, _ = observation.of(self.name, ACTIVATION)
        if not len(reported_at):
            return np.full(len(times), np.nan if self._is_set_up else 0.0)
        last = np.searchsorted(reported_at, times, side="right") - 1
        is_current = (last >= 0) & (times - reported_at[last] <= self._holds_s(reported_at))
        values_kw = telemetry_values(self._settings.components[self.name], ACTIVATION, values_kw[last])
        return np.where(is_current, values_kw, np.nan)

    def _holds_s(self, reported_at: Array) -> float:
        if telemetry_source(self._settings, self.name, ACTIVATION).on_change:
            return np.inf
        intervals_s = np.diff(reported_at[-RECENT_REPORTS:])
        interval_s = float(np.median(intervals_s)) if len(intervals_s) else FIRST_INTERVAL_S
        return min(2 * interval_s + LATE_S, 60 * self._settings.inputs.telemetry_max_age_minutes)

    def is_lost(self, observation: Observation) -> bool:
        """Whether the reports have been missing for a while, though the device's power is still reported."""
        if self.name not in self._settings.held_reserves.holders:
            return False
        fields = self._settings.components[self.name].pinnable_fields
        for times in (observation.of(self.name, field).times for field in fields):
            if len(times) and times[0] <= times[-1] - LOST_AFTER_S:
                first = int(np.searchsorted(times, times[-1] - LOST_AFTER_S, side="right")) - 1
                return bool(np.isnan(self.at(observation, times[first:])).all())
        return False

    @property
    def lost_event(self) -> Event:
        return Event(Code.ACTIVATION_UNKNOWN, f"{self.name}.{ACTIVATION} has no usable reading", self.name)
