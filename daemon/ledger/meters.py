"""Reads the meters and series of steps that have ended."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from daemon.inputs import sources
from daemon.inputs.averaging import changes_held, counter_held, meter_means
from daemon.inputs.forecasts import KINDS
from daemon.inputs.plausibility import ambiguity, refusals, series_values, telemetry_values
from daemon.inputs.sources import ANY_AGE, Readings, Request
from daemon.ledger.entry import Evidence, telemetry_key
from daemon.settings import Settings, Source
from daemon.stores.base import Store
from ies_model.base import Array
from ies_model.calendar import DAY_S, HOUR_S

# The reading that closes a step often comes just after the cycle. The next cycle reads the step again.
NEARLY_WHOLE = 0.9


class Meter(NamedTuple):
    source: Source
    owner: str  # a component, or a series
    field: str | None  # None for a series


class Run(NamedTuple):
    """Consecutive steps, and the readings to look for in them."""

    steps: Sequence[Evidence]
    keys: Collection[str]


class Meters:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.all = {
            f"{kind}.{name}": Meter(sources.series_source(settings, name, kind), name, None)
            for kind in KINDS
            for name in settings.series
        }
        for name, component in settings.components.items():
            for field in component.metered_fields:
                self.all[telemetry_key(name, field)] = Meter(
                    sources.telemetry_source(settings, name, field), name, field
                )

    def read(
        self, store: Store, runs: Sequence[Run], now: int, warn_from: int, warnings: list[str]
    ) -> list[Evidence]:
        """The runs' steps, with what the store now holds. One request in all."""
        requests = {
            (index, key): self._request(self.all[key], run.steps[0].start, run.steps[-1].end, now)
            for index, run in enumerate(runs)
            for key in run.keys
            if key in self.all
        }
        answers = sources.read(store, requests)
        updated = []
        for index, run in enumerate(runs):
            edges = np.array([run.steps[0].start, *(step.end for step in run.steps)])
            columns: dict[str, tuple[Array, Array]] = {}
            for key in run.keys:
                if readings := answers.get((index, key)):
                    warnings += ambiguity(key, readings)
                    columns |= (
                        self._columns(key, readings, edges, warn_from, warnings)
                        if len(readings.times)
                        else {}
                    )
            for at, step in enumerate(run.steps):
                found = {
                    key: float(means[at]) for key, (means, _) in columns.items() if np.isfinite(means[at])
                }
                updated.append(step.updated(found, {key for key in found if not columns[key][1][at]}))
        return updated

    def _request(self, meter: Meter, start: int, end: int, now: int) -> Request:
        source = meter.source
        if source.counter:
            return Request(source, start - HOUR_S, end, before_s=62 * DAY_S, until=now + 1)
        if source.on_change or meter.field == "on":
            return Request(source, start, end, before_s=ANY_AGE)
        if meter.field:
            return Request(source, start - HOUR_S, end)
        # Earlier values show how long each one holds; a daily price needs a few days for that.
        return Request(source, start - 3 * DAY_S, end)

    def _columns(
        self, key: str, readings: Readings, edges: Array, warn_from: int, warnings: list[str]
    ) -> dict[str, tuple[Array, Array]]:
        """Each step's mean and whether it is whole. An on/off status also gives starts and stops."""
        (source, owner, field), times, raw = self.all[key], readings.times, readings.values
        if field is None:
            read, held = series_values(self._settings, owner, source, readings, edges[-1])
            if key.startswith("actual."):
                warnings += refusals(key, held.starts, read.values, held.values, warn_from)
            means, covered = held.means(edges)
            return {key: (means, covered >= NEARLY_WHOLE)}
        if source.counter:
            held = counter_held(times, raw)
            times, raw = held.starts, held.values
        values = telemetry_values(self._settings.components[owner], field, raw)
        warnings += refusals(key, times, raw, values, warn_from)
        if source.counter:
            means, _ = held._replace(values=values).means(edges)
            # Across a long silence the energy is right, but when it flowed is a guess.
            timely = held.ends - held.starts <= 1.1 * HOUR_S
            return {
                key: (
                    means,
                    held._replace(values=np.where(timely, values, np.nan)).means(edges)[1] >= NEARLY_WHOLE,
                )
            }
        if not source.on_change and field != "on":
            return {key: meter_means(times, values, edges)}
        times, values = times[np.isfinite(values)], values[np.isfinite(values)]
        means, covered = changes_held(times, values, edges[-1]).means(edges)
        columns = {key: (means, covered >= (NEARLY_WHOLE if field != "on" else 1e-9))}
        if field == "on":
            for quantity, sign in (("starts", 1), ("stops", -1)):
                counts = np.diff(np.searchsorted(times[1:][np.diff(values) == sign], edges))
                columns[telemetry_key(owner, quantity)] = (np.where(covered > 0, counts, np.nan), covered > 0)
        return columns
