"""What the operator's page shows of the past: the last day, and the month so far."""

from typing import NamedTuple

import numpy as np

from daemon.database.base import Database, Query, Rows
from daemon.inputs import sources
from daemon.inputs.validity import telemetry_values
from daemon.report.page import KeyFigure, number
from daemon.settings import Settings
from ies_model.core.base import Array, Fields
from ies_model.core.calendar import DAY_S, HOUR_S, period
from ies_model.markets.ladder import KG_PER_T


class MonthTotals(NamedTuple):
    """What the ledger has booked in this month so far."""

    cost: float
    emitted_kg: float
    steps: int  # that are booked
    metered_steps: int


class Measured(NamedTuple):
    """The last day's flows and states of charge, and the month's totals. NaN where nothing was measured."""

    times: Array  # the steps of the last day
    flows_kw: dict[str, Fields]  # by carrier and device, as the ledger read them
    soc: Fields  # by storage device, at each step's end
    month: MonthTotals


def read_measured(settings: Settings, database: Database, end: int) -> Measured:
    """Read the day and the month up to `end`, which is the start of a step."""
    tags = {"site": settings.name}
    times = np.arange(end - DAY_S, end, settings.horizon.step_s)
    month_start = period(end, "month", settings.zone)[0]
    booked = (("cost", "total"), ("carbon", "emitted_kg"), ("carbon", "basis"))
    balances, *month = database.read(
        [
            Query("metered_balance", "kw", tags, end - DAY_S, end),
            *(Query(*field, tags, month_start, end) for field in booked),
        ]
    )
    costs, emitted_kg, bases = ([value for rows in series for _, value in rows] for series in month)
    flows_kw: dict[str, Fields] = {}
    for rows in balances:
        flows_kw.setdefault(rows.tags["carrier"], {})[rows.tags["device"]] = _values_at(rows, times)
    so_far = MonthTotals(
        cost=sum(costs),
        emitted_kg=sum(emitted_kg),
        steps=len(bases) - bases.count("gap"),
        metered_steps=bases.count("metered"),
    )
    return Measured(times, flows_kw, _read_soc(settings, database, times + settings.horizon.step_s), so_far)


def _values_at(rows: Rows, times: Array) -> Array:
    values = dict(rows)
    return np.array([values.get(time, np.nan) for time in times.tolist()], float)


def _read_soc(settings: Settings, database: Database, ends: Array) -> Fields:
    """Each storage device's state of charge at these times, where it has a recent and valid reading."""
    requests = {
        name: sources.Request(sources.telemetry_source(settings, name, "soc"), ends[0] - HOUR_S, ends[-1] + 1)
        for name, device in settings.devices.items()
        if "soc" in device.fields
    }
    soc = {}
    for name, (times, values, _) in sources.read(database, requests).items():
        if len(times):
            last = np.searchsorted(times, ends, side="right") - 1
            is_fresh = (ends - times[last] < settings.horizon.step_s) | requests[name].source.on_change
            valid = telemetry_values(settings.devices[name], "soc", values)
            soc[name] = np.where((last >= 0) & is_fresh, valid[last], np.nan)
    return soc


def month_figures(settings: Settings, month: MonthTotals) -> list[KeyFigure]:
    cost, carbon = "Cost this month", "Emitted this month"
    if not month.steps:
        return [KeyFigure(label, "–", "", "nothing is booked yet") for label in (cost, carbon)]
    return [
        KeyFigure(
            cost, number(month.cost), settings.currency, f"so far, in {number(month.steps)} booked steps"
        ),
        KeyFigure(
            carbon,
            number(month.emitted_kg / KG_PER_T, 2),
            "t CO₂",
            f"{100 * month.metered_steps // month.steps}% of the steps metered",
        ),
    ]
