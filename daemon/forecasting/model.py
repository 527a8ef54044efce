"""A learnt forecast: the usual pattern, plus an autoregressive correction from its latest errors.

How much of an error lasts is learnt too, by a small regression for each lead up to a day. It learns from
out-of-sample errors, since those on the days that the pattern was fitted to are too small.
"""

from typing import NamedTuple

import numpy as np

from daemon.forecasting.history import History, trailing_mean
from daemon.forecasting.pattern import Pattern
from daemon.forecasting.sklearn_loader import learning
from ies_model.core.base import Array
from ies_model.core.window import Window

SHRINKAGE = 0.01  # the ridge penalty, relative to each feature's size
REWEIGHTINGS = 4  # iterations of `_least_absolute`
IDLE_SHARE = 0.002  # of the 99th percentile, since the highest value may be a meter's error


class PastDays(NamedTuple):
    """A series on past days, and its forecast errors then. Both are by [day, step], and NaN where unknown."""

    values: Array
    errors: Array  # how far above its forecast the series came


class Model:
    """The forecast model of one series. Making it trains it."""

    def __init__(self, history: History) -> None:
        with learning():
            self.pattern = Pattern(history)
        sizes = np.abs(history.values)
        self._small = 0.2 * float(np.nanmean(sizes)) or 1.0  # keeps a ratio of errors finite at night
        self._minimum, self._maximum = float(np.nanmin(history.values)), float(np.nanmax(history.values))
        _, _, minute = history.span.local()
        seen = minute[np.isfinite(sizes)]
        busy = minute[sizes >= IDLE_SHARE * np.nanquantile(sizes, 0.99)]
        self._idle_minutes = np.setdiff1d(seen, busy)  # such as the night, for PV

        residuals = _Residuals(history, self.pattern.held_out, self._small)
        known = np.isfinite(history.values)
        by_lead = []
        for lead in range(1, history.day_steps + 1):
            origins = np.flatnonzero(known[:-lead] & known[lead:])
            features = residuals.features(origins, origins + lead)
            targets = residuals.values[origins + lead]
            sample_weights = self.pattern.weights[origins]
            # The first step is paid for by its absolute error. Later ones must add up to the right energy.
            fit = _least_absolute if lead == 1 else _ridge
            by_lead.append(fit(features, targets, sample_weights))
            if lead == 1:
                misses = np.abs(targets - features @ by_lead[0])
                hours = minute[origins + 1] // 60
                total_weights = np.bincount(hours, sample_weights, 24) + 1e-9
                self._mean_error_by_hour = np.bincount(hours, sample_weights * misses, 24) / total_weights
        self._coefficients = np.array(by_lead)  # [lead, feature]
        self._residuals = residuals
        self._known = known
        self._minutes = minute

    def past_days(self, minute: int, steps: int) -> PastDays:
        """A hindcast: so many steps from this minute of each past day, and how the forecast missed them."""
        residuals = self._residuals
        day_steps = len(self._coefficients)
        first = int(np.argmax(self._minutes[-day_steps:] == minute))
        origins = first - 1 + day_steps * np.arange(1, len(self._known) // day_steps)
        ahead = origins[:, None] + 1 + np.arange(steps)
        is_known = (ahead < len(self._known)) & self._known[origins, None]
        ahead = np.minimum(ahead, len(self._known) - 1)
        features = residuals.features(np.repeat(origins, steps), ahead.ravel()).reshape(*ahead.shape, -1)
        # Beyond a day, there is no correction.
        by_lead = np.vstack([self._coefficients, np.zeros((steps, self._coefficients.shape[1]))])[:steps]
        missed = residuals.values[ahead] - (features * by_lead).sum(axis=2)
        unknown = np.where(is_known & self._known[ahead], 0, np.nan)
        return PastDays(residuals.usual[ahead] + residuals.values[ahead] + unknown, missed + unknown)

    def typical_errors(self, span: Window) -> Array:
        """The mean absolute error of the forecast one step ahead, at each step's hour of the day."""
        return np.asarray(self._mean_error_by_hour[span.local()[2] // 60])

    def forecast(self, recent: History) -> Array:
        """A value for each step after the latest known one. Those before it mean nothing.

        It exceeds the highest measured value only as far as a learner does, as in a cold spell.
        A series that was never negative stays so, and a time of day at which it was always idle is zero.
        """
        estimates = self.pattern.estimates(recent)
        residuals = _Residuals(recent, estimates, self._small)
        residuals.limit_ratios_to(self._residuals)
        forecast = residuals.usual.copy()
        latest = recent.latest
        if latest >= 0:
            steps = np.arange(latest + 1, min(latest + 1 + len(self._coefficients), recent.span.steps))
            features = residuals.features(np.full(len(steps), latest), steps)
            forecast[steps] += (features * self._coefficients[: len(steps)]).sum(axis=1)
        highest = np.nanmax(recent.values, initial=self._maximum)
        forecast = np.minimum(forecast, np.maximum(estimates.max(axis=0), highest))
        forecast[np.isin(recent.span.local()[2], self._idle_minutes)] = 0
        return np.asarray(np.maximum(forecast, np.nanmin(recent.values, initial=min(self._minimum, 0))))


class _Residuals:
    """The residuals of a series from its pattern, and the correction's features. An unknown one is zero."""

    def __init__(self, history: History, estimates: Array, small: float) -> None:
        self.usual = estimates.mean(axis=0)
        self.values = np.nan_to_num(history.values - self.usual)
        self._disagreement = estimates[0] - estimates[1]  # between the pattern's two learners
        self._day_steps = history.day_steps
        sizes = np.abs(self.usual) + small
        three_hours = history.day_steps // 8
        self._absolute = np.column_stack(
            [self.values, np.append(0, self.values[:-1]), trailing_mean(self.values, history.day_steps)]
        )
        self._relative = np.column_stack(
            [self.values / sizes, trailing_mean(self.values, three_hours) / trailing_mean(sizes, three_hours)]
        )

    def limit_ratios_to(self, learnt: "_Residuals") -> None:
        """Keep the relative errors within the range that the correction was learnt on.

        A late shift is many times the usual load of that hour, but does not multiply the next day's.
        """
        self._relative = self._relative.clip(learnt._relative.min(axis=0), learnt._relative.max(axis=0))

    def features(self, origins: Array, steps: Array) -> Array:
        """What is known at each origin about the error of a step up to a day later."""
        day_before = np.where(steps >= self._day_steps, self.values[steps - self._day_steps], 0)
        relative = self._relative[origins] * self.usual[steps, None]
        change = self.usual[steps] - self.usual[origins]
        constant = np.ones(len(steps))
        return np.column_stack(
            [self._absolute[origins], relative, day_before, self._disagreement[steps], change, constant]
        )


def _ridge(features: Array, targets: Array, weights: Array) -> Array:
    """Weighted ridge regression, with each coefficient's penalty in proportion to its feature's size."""
    weighted = features.T * weights
    products = weighted @ features
    penalty = np.diag(SHRINKAGE * products.diagonal() + 1e-9)
    return np.linalg.solve(products + penalty, weighted @ targets)


def _least_absolute(features: Array, targets: Array, weights: Array) -> Array:
    """Least absolute deviations, which aim at the median, by iteratively reweighted least squares."""
    coefficients = _ridge(features, targets, weights)
    small = 0.2 * np.abs(targets).sum() / max(len(targets), 1) + 1e-9
    for _ in range(REWEIGHTINGS):
        sizes = np.maximum(np.abs(targets - features @ coefficients), small)
        coefficients = _ridge(features, targets, weights / sizes)
    return coefficients
