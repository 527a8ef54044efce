"""What the operator's page shows of the past: the last day, and the month so far."""

from functools import cache
from typing import NamedTuple

import numpy as np

from daemon.database.base import Database, Query, Rows
from daemon.inputs import sources
from daemon.inputs.validity import telemetry_values
from daemon.ledger.archive.reader import Archive
from daemon.ledger.archive.savings import Saving, stored_saving
from daemon.ledger.booking.terms import KnownTerms
from daemon.ledger.commands.demand_bills import DemandBill, demand_bills
from daemon.ledger.commands.export import Line
from daemon.report.page import KeyFigure, number
from daemon.report.saving import saving_figure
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
    longer: list[DemandBill]  # the demand charges whose periods reach beyond the month
    savings: dict[str, Saving | None]  # in the month and in the year


class Measured(NamedTuple):
    """The last day's flows and states of charge, and the month's totals. NaN where nothing was measured."""

    times: Array  # the steps of the last day
    flows_kw: dict[str, Fields]  # by carrier and device, as the ledger read them
    soc: Fields  # by storage device, at each step's end
    month: MonthTotals


def read_measured(settings: Settings, database: Database, end: int, span_s: int = DAY_S) -> Measured:
    """Read the day and the month up to `end`, which is the start of a step."""
    tags = {"site": settings.name}
    times = np.arange(end - span_s, end, settings.horizon.step_s)
    month_start = period(end, "month", settings.zone)[0]
    booked = (("cost", "total"), ("carbon", "emitted_kg"), ("carbon", "basis"))
    balances, *month = database.read(
        [
            Query("metered_balance", "kw", tags, end - span_s, end),
            *(Query(*field, tags, month_start, end) for field in booked),
        ]
    )
    costs, emitted_kg, bases = ([value for rows in series for _, value in rows] for series in month)
    flows_kw: dict[str, Fields] = {}
    for rows in balances:
        flows_kw.setdefault(rows.tags["carrier"], {})[rows.tags["device"]] = _values_at(rows, times)
    archive = Archive(settings, database)
    so_far = MonthTotals(
        cost=sum(costs),
        emitted_kg=sum(emitted_kg),
        steps=len(bases) - bases.count("gap"),
        metered_steps=bases.count("metered"),
        longer=_longer_charges(settings, archive, end),
        savings={
            by: stored_saving(archive, period(end, by, settings.zone)[0], end) for by in ("month", "year")
        },
    )
    return Measured(times, flows_kw, read_soc(settings, database, times + settings.horizon.step_s), so_far)


def _longer_charges(settings: Settings, archive: Archive, end: int) -> list[DemandBill]:
    """The month's demand charges that are for a year, or for a billing month with another first day."""
    peaks = [peak for supply in settings.connections.values() for peak in supply.peaks]
    if all(peak.period in ("day", "month") for peak in peaks):
        return []

    @cache
    def last_before(time: int) -> Line | None:
        entry = archive.head(before=time).entry
        return Line.of(entry, False) if entry else None

    start = period(end, "month", settings.zone)[0]
    bills = demand_bills(KnownTerms(settings, archive.terms()), last_before, start, end)
    return [bill for bill in bills if bill.peak.period not in ("day", "month")]


def _values_at(rows: Rows, times: Array) -> Array:
    values = dict(rows)
    return np.array([values.get(time, np.nan) for time in times.tolist()], float)


def read_soc(settings: Settings, database: Database, ends: Array) -> Fields:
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
    currency, note = settings.currency, f"so far, in {number(month.steps)} booked steps"
    apart = []
    if month.longer:
        note += ", without the charges for a longer period"
        whole, share = (
            sum(bill.amount for bill in month.longer),
            sum(bill.span_share for bill in month.longer),
        )
        periods = " and ".join(
            dict.fromkeys("year" if bill.peak.period == "year" else "billing month" for bill in month.longer)
        )
        share_note = f"the month's share so far of {number(whole)} {currency} for the {periods}"
        apart = [KeyFigure("Demand charges for a longer period", number(share), currency, share_note)]
    savings = [
        saving_figure(settings, saving, f"this {by}", charges_apart=by == "month" and bool(month.longer))
        for by, saving in month.savings.items()
    ]
    return [
        KeyFigure(cost, number(month.cost - sum(bill.booked for bill in month.longer)), currency, note),
        *apart,
        KeyFigure(
            carbon,
            number(month.emitted_kg / KG_PER_T, 2),
            "t CO₂",
            f"{100 * month.metered_steps // month.steps}% of the steps metered",
        ),
        *(savings if settings.baseline_rule != "none" else []),
    ]
