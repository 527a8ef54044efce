"""What a series usually is, given the calendar and its regressors.

Two learners give an estimate each. Extremely randomised trees find thresholds, and a ridge regression
extrapolates into weather that the history has not seen.
"""

from typing import Any

import numpy as np

from daemon.forecasting.history import SATURDAY, History, trailing_mean
from ies_model.core.base import Array
from ies_model.core.calendar import DAY_MINUTES, DAY_S

FOLDS = 4
TREES_PER_FOLD = 10
HALF_LIFE_DAYS = 21  # a day this old counts half
FARTHEST_DEVIATIONS = 4  # standard deviations: a regressor's error code must not become a load


class Pattern:
    """Both learners, trained with k-fold cross-validation.

    Each fold leaves out every fourth day, so that the history has out-of-sample estimates (`held_out`).
    """

    def __init__(self, history: History) -> None:
        """Train on a history. Call it within `sklearn_loader.learning`."""
        from sklearn.linear_model import Ridge
        from sklearn.tree import ExtraTreeRegressor

        known = np.isfinite(history.values)
        self._origin = int(history.span.times[0])
        self._scales = {  # the mean and standard deviation of each regressor that is known often enough
            name: (float(np.nanmean(values)), float(np.nanstd(values)) or 1.0)
            for name, values in history.regressors.items()
            if np.isfinite(values[known]).mean() >= 0.5
        }
        tree_features, linear_features = self._features(history)
        days = (history.span.times - self._origin) / DAY_S
        self.weights = 0.5 ** (np.maximum(days[known][-1] - days, 0) / HALF_LIFE_DAYS)
        folds = (np.cumsum(known) - 1) // history.day_steps % FOLDS
        self.held_out = np.zeros((2, history.span.steps))  # [learner, step]
        self._trees = []
        coefficients = []
        for fold in range(FOLDS):
            train = known & (folds != fold)
            test = folds == fold
            train_features, test_features = tree_features[train], tree_features[test]
            targets, weights = history.values[train], self.weights[train]
            trees = [
                ExtraTreeRegressor(
                    min_samples_leaf=history.day_steps // 8,
                    max_features=0.6,
                    random_state=fold * TREES_PER_FOLD + number,
                ).fit(train_features, targets, weights, check_input=False)
                for number in range(TREES_PER_FOLD)
            ]
            ridge = Ridge(alpha=0.1).fit(linear_features[train], targets, weights)
            self._trees += trees
            coefficients.append(np.append(ridge.coef_, ridge.intercept_))
            self.held_out[0, test] = _mean_estimate(trees, test_features)
            self.held_out[1, test] = linear_features[test] @ ridge.coef_ + ridge.intercept_
        self._coefficients = np.mean(coefficients, axis=0)

    @property
    def regressors(self) -> list[str]:
        """The regressors with enough history to learn from."""
        return list(self._scales)

    def estimates(self, recent: History) -> Array:
        """The pattern by [learner, step]. Steps that it was trained on get their out-of-sample estimate."""
        tree_features, linear_features = self._features(recent)
        index = (recent.span.times - self._origin) // recent.span.step_s
        learnt = (index >= 0) & (index < self.held_out.shape[1])
        estimates = np.tile(linear_features @ self._coefficients[:-1] + self._coefficients[-1], (2, 1))
        estimates[0, ~learnt] = _mean_estimate(self._trees, tree_features[~learnt])
        estimates[:, learnt] = self.held_out[:, index[learnt]]
        return estimates

    def _features(self, history: History) -> tuple[Array, Array]:
        """The features by [step, feature]: those for the trees, and those for the linear model."""
        weekday = history.weekdays
        weekend = weekday >= SATURDAY
        _, _, minute = history.span.local()
        angle = 2 * np.pi * minute / DAY_MINUTES
        harmonics = [wave(turns * angle) for turns in (1, 2) for wave in (np.sin, np.cos)]
        hours = np.eye(24)[minute // 60]  # one-hot
        tree_features = [
            minute,
            *harmonics[:2],
            weekday,
            weekend,
            (history.span.times - self._origin) / DAY_S,
        ]
        linear_features = [hours, hours * weekend[:, None], np.eye(7)[weekday]]
        for name, (mean, deviation) in self._scales.items():
            z_score = np.nan_to_num((history.regressors[name] - mean) / deviation)
            z_score = z_score.clip(-FARTHEST_DEVIATIONS, FARTHEST_DEVIATIONS)
            last_day = trailing_mean(z_score, history.day_steps)  # buildings follow the weather slowly
            tree_features += [z_score, last_day, np.diff(z_score, prepend=z_score[0])]
            linear_features += [z_score, last_day, z_score * weekend, *(z_score * wave for wave in harmonics)]
        return np.column_stack(tree_features).astype(np.float32), np.column_stack(linear_features)


def _mean_estimate(trees: list[Any], features: Array) -> Array:
    """The trees' mean estimate. The checks of their own `predict` would take longer than the work."""
    return np.asarray(np.mean([tree.tree_.predict(features)[:, 0] for tree in trees], axis=0))
