"""A learnt forecast: the usual pattern, corrected by the latest errors.

How much of an error lasts is learnt too, for each lead up to a day.
"""

from typing import NamedTuple

import numpy as np

from daemon.forecasting.history import History, trailing_mean
from daemon.forecasting.pattern import Pattern
from daemon.forecasting.sklearn_loader import learning
from ies_model.core.base import Array
from ies_model.core.window import Window

SHRINKAGE = 0.01
REWEIGHTINGS = 4
IDLE_SHARE = 0.002  # of a high value; not the highest, which may be a meter's error


class PastDays(NamedTuple):
    """By [day, step]; NaN where unknown."""

    values: Array
    errors: Array  # how far above its forecast the series came


class Model:
    def __init__(self, history: History) -> None:
        with learning():
            self.pattern = Pattern(history)
        sizes = np.abs(history.values)
        self._small = 0.2 * float(np.nanmean(sizes)) or 1.0  # keeps a ratio of errors finite at night
        self._least = float(np.nanmin(history.values))
        minute = history.span.local()[2]
        seen, busy = minute[np.isfinite(sizes)], minute[sizes >= IDLE_SHARE * np.nanquantile(sizes, 0.99)]
        self._idle_minutes = np.setdiff1d(seen, busy)  # such as the night, for PV

        errors = _Errors(history, self.pattern.held_out, self._small)
        known = np.isfinite(history.values)
        weights = []
        for lead in range(1, history.day_steps + 1):
            origins = np.flatnonzero(known[:-lead] & known[lead:])
            features, wanted = errors.features(origins, origins + lead), errors.values[origins + lead]
            # The first step is paid for by its absolute error. Later ones must add up to the right energy.
            fit = _least_absolute if lead == 1 else _ridge
            weights.append(fit(features, wanted, self.pattern.weights[origins]))
            if lead == 1:
                misses = np.abs(wanted - features @ weights[0])
                hours, counts = minute[origins + 1] // 60, self.pattern.weights[origins]
                self._misses = np.bincount(hours, counts * misses, 24) / (
                    np.bincount(hours, counts, 24) + 1e-9
                )
        self._weights = np.array(weights)  # [lead, feature]
        self._past, self._known, self._minutes = errors, known, minute

    def past_days(self, minute: int, steps: int) -> PastDays:
        """From this time of each day of the history on."""
        past, day_steps = self._past, len(self._weights)
        first = int(np.argmax(self._minutes[-day_steps:] == minute))
        origins = first - 1 + day_steps * np.arange(1, len(self._known) // day_steps)
        ahead = origins[:, None] + 1 + np.arange(steps)
        is_known = (ahead < len(self._known)) & self._known[origins, None]
        ahead = np.minimum(ahead, len(self._known) - 1)
        features = past.features(np.repeat(origins, steps), ahead.ravel()).reshape(*ahead.shape, -1)
        weights = np.vstack([self._weights, np.zeros((steps, self._weights.shape[1]))])[:steps]
        missed = past.values[ahead] - (features * weights).sum(axis=2)
        unknown = np.where(is_known & self._known[ahead], 0, np.nan)
        return PastDays(past.usual[ahead] + past.values[ahead] + unknown, missed + unknown)

    def typical_errors(self, span: Window) -> Array:
        """How far off a step's own cycle has been, at each step's hour of the day."""
        return np.asarray(self._misses[span.local()[2] // 60])

    def forecast(self, recent: History) -> Array:
        """A value for each step after the latest known one. Those before it mean nothing."""
        errors = _Errors(recent, self.pattern.estimates(recent), self._small)
        forecast, latest = errors.usual.copy(), recent.latest
        if latest >= 0:
            steps = np.arange(latest + 1, min(latest + 1 + len(self._weights), recent.span.steps))
            features = errors.features(np.full(len(steps), latest), steps)
            forecast[steps] += (features * self._weights[: len(steps)]).sum(axis=1)
        forecast[np.isin(recent.span.local()[2], self._idle_minutes)] = 0
        return np.asarray(np.maximum(forecast, np.nanmin(recent.values, initial=min(self._least, 0))))


class _Errors:
    """How far a series was from its pattern. An unknown error counts as none."""

    def __init__(self, history: History, estimates: Array, small: float) -> None:
        self.usual, self._disagreement = estimates.mean(axis=0), estimates[0] - estimates[1]
        self.values, self._day_steps = np.nan_to_num(history.values - self.usual), history.day_steps
        sizes, three_hours = np.abs(self.usual) + small, history.day_steps // 8
        self._absolute = np.column_stack(
            [self.values, np.append(0, self.values[:-1]), trailing_mean(self.values, history.day_steps)]
        )
        self._relative = np.column_stack(
            [self.values / sizes, trailing_mean(self.values, three_hours) / trailing_mean(sizes, three_hours)]
        )

    def features(self, origins: Array, steps: Array) -> Array:
        """What is known at each origin about the error of a step up to a day later."""
        day_before = np.where(steps >= self._day_steps, self.values[steps - self._day_steps], 0)
        relative = self._relative[origins] * self.usual[steps, None]
        change, constant = self.usual[steps] - self.usual[origins], np.ones(len(steps))
        return np.column_stack(
            [self._absolute[origins], relative, day_before, self._disagreement[steps], change, constant]
        )


def _ridge(features: Array, wanted: Array, weights: Array) -> Array:
    """Weighted least squares, with each coefficient held back in proportion to its feature's size."""
    weighted = features.T * weights
    products = weighted @ features
    penalty = np.diag(SHRINKAGE * products.diagonal() + 1e-9)
    return np.linalg.solve(products + penalty, weighted @ wanted)


def _least_absolute(features: Array, wanted: Array, weights: Array) -> Array:
    """Least squares again and again, each time with less weight on the large errors."""
    coefficients = _ridge(features, wanted, weights)
    small = 0.2 * np.abs(wanted).sum() / max(len(wanted), 1) + 1e-9
    for _ in range(REWEIGHTINGS):
        sizes = np.maximum(np.abs(wanted - features @ coefficients), small)
        coefficients = _ridge(features, wanted, weights / sizes)
    return coefficients
