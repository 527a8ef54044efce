"""The saving to date: what the site's baseline rule would have cost on the loads and prices that were booked.

The rule runs a simulated twin of the plant, a month at a time, as in a backtest of that month. The twin has
its own storage, peaks and positions, and the ledger's arithmetic prices each step under its terms.

saving = the twin's cost − the booked cost + the value of what the real storage has gained on the twin's
"""

from collections.abc import Iterator
from itertools import groupby

import numpy as np
from pydantic import BaseModel

from daemon.database.base import Points, Value
from daemon.forecasting.forecaster import LEARNING_DAYS
from daemon.ledger.archive.reader import readable
from daemon.ledger.archive.savings import BASELINE, BASELINE_MONTHS
from daemon.ledger.booking.terms import Terms
from daemon.ledger.commands.stored_ledger import StoredLedger
from daemon.ledger.records.entry import Entry
from daemon.ledger.records.evidence import Evidence, telemetry_key
from daemon.ledger.records.positions import Positions
from daemon.report.measured import read_soc
from daemon.settings import Settings
from daemon.simulation.carrier_values import CarrierValues
from daemon.simulation.known_ahead import measured_series
from daemon.simulation.recording import Recording, no_progress
from daemon.simulation.rivals import TUNED, cheapest, run_rivals
from daemon.simulation.stored_history import series_by_step
from ies_model.accounts import with_derived
from ies_model.core.base import NEGLIGIBLE
from ies_model.core.calendar import DAY_S, period
from ies_model.core.window import Window
from ies_model.devices.component import load_name
from ies_model.operation import Step, state_after, step_of
from ies_model.state import DeviceState, State

Row = dict[str, Value]  # the fields of one step's point


class Twin(BaseModel):
    """The plant under the rule, after some step. It is stored as JSON at each month's end."""

    state: State = State()
    positions: Positions | None = None  # None until its first step, which starts from the real ones
    ahead_kwh: dict[str, float] = {}  # by storage device: how much more the real one can deliver
    year_saving: float = 0  # so far in the local year
    made_from: tuple[str, int, float] = ("", 0, 0)  # the month's rule, booked steps and booked cost


def update_saving(ledger: StoredLedger) -> None:
    """Work out and store each month that is new, may still get late data, or has been rebooked."""
    settings = ledger.settings
    if ledger.is_empty:
        return
    stored = ledger.archive.texts(BASELINE_MONTHS, "twin")
    settled_until = ledger.end - (settings.inputs.late_meter_days + 1) * DAY_S
    twin, is_stale = Twin(), False
    for start, end in _months(ledger):
        (series,) = ledger.archive.database.read([ledger.archive.query("cost", "total", start, end)])
        costs = [cost for rows in series for _, cost in rows]
        made_from = (settings.baseline_rule, len(costs), round(sum(costs), 4))
        kept = readable(Twin, stored.get(start, ""))
        if kept and kept.made_from == made_from and end < settled_until and not is_stale:
            twin = kept
            continue
        points = _month_points(ledger, twin, start, end)
        twin.made_from = made_from
        text = twin.model_dump_json()
        is_stale = text != stored.get(start)  # the next month starts from this one's end
        ledger.write([*points, Points.one(BASELINE_MONTHS, {"site": settings.name}, start, {"twin": text})])


def _months(ledger: StoredLedger) -> Iterator[tuple[int, int]]:
    end = ledger.start
    while end < ledger.end:
        start, end = period(end, "month", ledger.settings.zone)
        yield start, end


def _month_points(ledger: StoredLedger, twin: Twin, start: int, end: int) -> list[Points]:
    """Move the twin through one month, and return the points of its steps."""
    settings = ledger.settings
    rows: dict[int, Row] = {}
    for run in _unbroken_runs(ledger, list(ledger.entries(start, end))):
        terms = ledger.terms.of(run[0])
        if _was_controlled(terms.site, run[0]):
            rows |= zip([entry.start for entry in run], _compared(ledger, terms, twin, run), strict=True)
        else:
            rows |= {entry.start: _as_booked(settings.baseline_rule, terms, twin, entry) for entry in run}
    if start == period(start, "year", settings.zone)[0]:
        twin.year_saving = 0
    if not rows:
        return []
    columns = {field: [row[field] for row in rows.values()] for field in rows[min(rows)]}
    so_far = np.cumsum(np.array(columns["saving"], dtype=float))
    columns |= {"month_saving": so_far.tolist(), "year_saving": (twin.year_saving + so_far).tolist()}
    twin.year_saving += float(so_far[-1])
    return [Points(BASELINE, {"site": settings.name}, list(rows), columns)]


def _was_controlled(site: Settings, entry: Entry) -> bool:
    """Whether iesd gave the step's setpoints, and its loads and cost are known well enough to compare."""
    evidence = entry.evidence
    return bool(
        entry.basis != "gap"
        and evidence.issued
        and evidence.issued.quantities
        and not entry.unknown
        and entry.end - entry.start == site.horizon.step_s
        and all(f"actual.{name}" in evidence.readings for name in measured_series(site))
    )


def _unbroken_runs(ledger: StoredLedger, entries: list[Entry]) -> Iterator[list[Entry]]:
    """The entries in runs that have no gap and one set of terms, and that iesd controlled or did not."""

    def kind(entry: Entry) -> tuple[str | None, bool]:
        return entry.terms, _was_controlled(ledger.terms.of(entry).site, entry)

    for _, alike in groupby(entries, kind):
        run: list[Entry] = []
        for entry in alike:
            if run and run[-1].end != entry.start:
                yield run
                run = []
            run.append(entry)
        yield run


def _compared(ledger: StoredLedger, terms: Terms, twin: Twin, entries: list[Entry]) -> Iterator[Row]:
    """Run the rule over an unbroken run of entries, and yield each one's row."""
    site, start = terms.site, entries[0].start
    boundaries = start + site.horizon.step_s * np.arange(len(entries) + 1)
    real_soc = read_soc(site, ledger.archive.database, boundaries)
    devices = {name: state for name, state in twin.state.devices.items() if name in site.components}
    for name, storage in site.storages.items():
        # In steps that were not compared, the twin's storage has moved as the real one did.
        if name in real_soc and np.isfinite(soc := real_soc[name][0]):
            lead = twin.ahead_kwh.get(name, 0.0) / float(storage.deliverable_kwh(1.0))
            update = {"soc": float(np.clip(soc - lead, 0, 1))}
            devices[name] = devices.get(name, DeviceState()).model_copy(update=update)
    twin.state = State(devices=devices)
    series = {name: np.array([entry.series.get(name, np.nan) for entry in entries]) for name in site.series}
    window = site.window(start, len(entries), series, twin.state)

    chosen = ledger.settings.baseline_rule
    wanted = ("filling_rule", *TUNED) if chosen == "cheapest" else (chosen,)
    past = _days_before(ledger, site, start) if set(wanted) & set(TUNED) else None
    rivals = run_rivals(site, window, past, no_progress, wanted)
    if chosen == "cheapest":
        rule = cheapest({name: rival.score for name, rival in rivals.items()})
    else:
        rule = chosen if chosen in rivals else "rule"
    quantities = with_derived(site, rivals[rule].fields, window)
    carrier_values = CarrierValues(site, window)

    for index, entry in enumerate(entries):
        step = step_of(quantities, index)
        twin.state = state_after(site, step, window.step(index, twin.state))
        gained = 0.0
        for name, storage in site.storages.items():
            if name in real_soc and np.isfinite(soc := real_soc[name][index + 1]):
                ahead_kwh = float(storage.deliverable_kwh(soc - step[name]["soc"]))
                gained += (ahead_kwh - twin.ahead_kwh.get(name, 0.0)) * carrier_values.stored_per_kwh(
                    storage.carrier
                )
                twin.ahead_kwh[name] = ahead_kwh
        if any(step[load_name(carrier)]["shortfall_kw"] > NEGLIGIBLE for carrier in site.carriers):
            yield _as_booked(rule, terms, twin, entry)
        else:
            baseline = _priced(terms, twin, entry, _as_evidence(site, entry.evidence, step))
            yield _row(rule, entry, baseline, gained)


def _days_before(ledger: StoredLedger, site: Settings, start: int) -> Window | None:
    """The history on which a timer or peak shaving is tuned."""
    boundaries = np.arange(start - LEARNING_DAYS * DAY_S, start + 1, site.horizon.step_s)
    series = {
        name: series_by_step(site, ledger.archive.database, name, boundaries, []) for name in site.series
    }
    steps = len(boundaries) - 1
    return Recording(boundaries, series, range(steps, steps), []).history(site, LEARNING_DAYS)


def _as_evidence(site: Settings, real: Evidence, step: Step) -> Evidence:
    """The real step's evidence with the twin's flows as its meter readings and setpoints."""
    readings = {key: value for key, value in real.readings.items() if not key.startswith("telemetry.")}
    for name, component in site.components.items():
        peaks = {quantity: step[name][peak.field] for quantity, peak in component.billed_peaks.items()}
        readings |= {telemetry_key(name, field): value for field, value in (step[name] | peaks).items()}
    # Some quantities have no meter, such as whether a reserve was kept.
    issued = real.issued and real.issued.model_copy(update={"quantities": step, "commands": []})
    return real.model_copy(update={"readings": readings, "issued": issued, "partial": [], "unsettled": []})


def _priced(terms: Terms, twin: Twin, entry: Entry, evidence: Evidence) -> Entry:
    """Price a step from the twin's positions, and move those on."""
    baseline = terms.pricing.entry(evidence, twin.positions or entry.opening, entry.series)
    twin.positions = baseline.closing
    return baseline


def _as_booked(rule: str, terms: Terms, twin: Twin, entry: Entry) -> Row:
    """The row of a step that is not compared. The twin did what the real plant did, so it shares its peak."""
    baseline = entry
    if twin.positions and entry.basis != "gap":
        baseline = _priced(terms, twin, entry, entry.evidence)
    return _row(rule, entry, baseline, 0.0) | {"compared_hours": 0.0}


def _row(rule: str, booked: Entry, baseline: Entry, gained: float) -> Row:
    """One step's fields. `gained` is the value of what the real storage gained on the twin's."""
    cost, emitted_kg = sum(baseline.cost.values()), baseline.carbon.get("emitted_kg", 0.0)
    return {
        "rule": rule,
        "cost": cost,
        "emitted_kg": emitted_kg,
        "stored_energy": gained,
        "saving": cost - sum(booked.cost.values()) + gained,
        "demand_charge_saving": baseline.cost.get("demand_charge", 0.0)
        - booked.cost.get("demand_charge", 0.0),
        "saving_kg": emitted_kg - booked.carbon.get("emitted_kg", 0.0),
        "hours": booked.evidence.hours,
        "compared_hours": booked.evidence.hours,
    }
