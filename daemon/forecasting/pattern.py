"""What a series usually is, given the calendar and its regressors.

Two learners give an estimate each: trees find thresholds, and a linear model carries on into weather
that the history has not seen.
"""

import numpy as np

from daemon.forecasting.history import SATURDAY, History, trailing_mean
from ies_model.core.base import Array
from ies_model.core.calendar import DAY_MINUTES, DAY_S

FOLDS = 4
TREES_PER_FOLD = 10
HALF_LIFE_DAYS = 21  # a day this old counts half
FARTHEST_DEVIATIONS = 4  # a regressor's error code must not become a load


class Pattern:
    """Each fold leaves out every fourth day, so that the history has estimates made without seeing it."""

    def __init__(self, history: History) -> None:
        """Call it within `library.learning`."""
        from sklearn.linear_model import Ridge
        from sklearn.tree import ExtraTreeRegressor

        known = np.isfinite(history.values)
        self._origin = int(history.span.times[0])
        self._scales = {
            name: (float(np.nanmean(values)), float(np.nanstd(values)) or 1.0)
            for name, values in history.regressors.items()
            if np.isfinite(values[known]).mean() >= 0.5
        }
        for_trees, for_line = self._features(history)
        days = (history.span.times - self._origin) / DAY_S
        self.weights = 0.5 ** (np.maximum(days[known][-1] - days, 0) / HALF_LIFE_DAYS)
        folds = (np.cumsum(known) - 1) // history.day_steps % FOLDS
        self.held_out = np.zeros((2, history.span.steps))  # [learner, step]
        self._trees, lines = [], []
        for fold in range(FOLDS):
            seen, unseen = known & (folds != fold), folds == fold
            wanted = history.values[seen], self.weights[seen]
            trees = [
                ExtraTreeRegressor(
                    min_samples_leaf=history.day_steps // 8,
                    max_features=0.6,
                    random_state=fold * TREES_PER_FOLD + number,
                ).fit(for_trees[seen], *wanted, check_input=False)
                for number in range(TREES_PER_FOLD)
            ]
            line = Ridge(alpha=0.1).fit(for_line[seen], *wanted)
            self._trees += trees
            lines.append(np.append(line.coef_, line.intercept_))
            self.held_out[0, unseen] = np.mean([tree.predict(for_trees[unseen], False) for tree in trees], 0)
            self.held_out[1, unseen] = for_line[unseen] @ line.coef_ + line.intercept_
        self._line = np.mean(lines, axis=0)

    @property
    def regressors(self) -> list[str]:
        """Those with enough history to learn from."""
        return list(self._scales)

    def estimates(self, recent: History) -> Array:
        """By [learner, step]."""
        for_trees, for_line = self._features(recent)
        # The checks of `predict` would take longer than the rest of a forecast.
        by_trees = np.mean([tree.tree_.predict(for_trees)[:, 0] for tree in self._trees], axis=0)
        estimates = np.array([by_trees, for_line @ self._line[:-1] + self._line[-1]])
        index = (recent.span.times - self._origin) // recent.span.step_s
        learnt = (index >= 0) & (index < self.held_out.shape[1])
        estimates[:, learnt] = self.held_out[:, index[learnt]]
        return estimates

    def _features(self, history: History) -> tuple[Array, Array]:
        weekday, minute = history.weekdays, history.span.local()[2]
        weekend, angle = weekday >= SATURDAY, 2 * np.pi * minute / DAY_MINUTES
        waves = [wave(turns * angle) for turns in (1, 2) for wave in (np.sin, np.cos)]
        hours = np.eye(24)[minute // 60]
        for_trees = [minute, *waves[:2], weekday, weekend, (history.span.times - self._origin) / DAY_S]
        for_line = [hours, hours * weekend[:, None], np.eye(7)[weekday]]
        for name, (mean, deviation) in self._scales.items():
            now = np.nan_to_num((history.regressors[name] - mean) / deviation)
            now = now.clip(-FARTHEST_DEVIATIONS, FARTHEST_DEVIATIONS)
            last_day = trailing_mean(now, history.day_steps)  # buildings follow the weather slowly
            for_trees += [now, last_day, np.diff(now, prepend=now[0])]
            for_line += [now, last_day, now * weekend, *(now * wave for wave in waves)]
        return np.column_stack(for_trees).astype(np.float32), np.column_stack(for_line)
