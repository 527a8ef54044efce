"""Each demand charge as an invoice has it: by billing period, with its peak, rate and ratchet.

It is worked out from the peaks that the ledger has booked, under the terms of each period's last step.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from daemon.ledger.booking.terms import KnownTerms
from daemon.ledger.commands.export import Line
from ies_model.core.calendar import period
from ies_model.core.window import Window
from ies_model.devices.demand_charge import Peak
from ies_model.site import Site
from ies_model.state import State

LastBefore = Callable[[int], Line | None]  # gives the last booked step that starts before a time


class DemandBill(NamedTuple):
    """One demand charge in one billing period, up to the end of some span."""

    supply: str
    peak: Peak
    start: int  # of the period, as is the end
    end: int
    peak_kw: float
    minimum_kw: float  # by the ratchet, or the agreed capacity if that is more
    charged_kw: float
    price_per_kw: float
    booked: float  # in the span
    covered_share: float  # of the period, by the span

    @property
    def amount(self) -> float:
        return self.price_per_kw * self.charged_kw

    @property
    def span_share(self) -> float:
        """The part of the amount that falls to the span, by time."""
        return self.amount * self.covered_share


def window_of(site: Site, line: Line) -> Window:
    """A booked step's window, with the series that priced it and the totals after it."""
    series = {name: np.array([line.series.get(name, np.nan)]) for name in site.series}
    return site.window(line.start, 1, series, State.model_validate({"devices": line.device_totals}))


def demand_bills(terms: KnownTerms, last_before: LastBefore, start: int, end: int) -> Iterator[DemandBill]:
    """The bills of the periods that a span touches, for the charges that the site has at its end."""

    def site_of(line: Line) -> Site:
        return (terms.get(line.terms) or terms.present).site

    if (final := last_before(end)) is None:
        return
    earlier = last_before(start)
    zone = site_of(final).zone
    for supply, peak in _charges(site_of(final)):
        past = start
        while past < end:
            first, past = period(past, peak.period, zone)
            last = last_before(min(past, end))
            if last is None or last.start < first:
                continue
            site = site_of(last)
            alike = (other for name, other in _charges(site) if (name, other.name) == (supply, peak.name))
            if (then := next(alike, None)) is None:
                continue
            view = window_of(site, last).of(supply)
            peak_kw, minimum_kw, charged_kw = _billed_kw(then, view)
            paid_kw = 0.0
            if earlier and earlier.start >= first and then.key() in earlier.device_totals.get(supply, {}):
                _, _, paid_kw = _billed_kw(then, window_of(site, earlier).of(supply))
            rate = view.now(then.charge.price_per_kw)
            covered = (min(past, end) - max(first, start)) / (past - first)
            booked = rate * (charged_kw - paid_kw)
            yield DemandBill(
                supply, then, first, past, peak_kw, minimum_kw, charged_kw, rate, booked, covered
            )


def _charges(site: Site) -> list[tuple[str, Peak]]:
    connections = site.connections.items()
    return [(name, peak) for name, supply in connections for peak in (*supply.peaks, *supply.rebates)]


def _billed_kw(peak: Peak, view: Window) -> tuple[float, float, float]:
    """The period's peak so far, its minimum, and the kW that are charged."""
    reached_kw = peak.reached_kw(view)
    peak_kw, minimum_kw = float(reached_kw[0]), float(peak.floors_kw(reached_kw, view)[0])
    return peak_kw, minimum_kw, max(peak_kw, minimum_kw) - peak.charge.agreed_kw
