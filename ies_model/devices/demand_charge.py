"""A demand charge: a price on each period's highest import within some hours.

billed = max(the period's peak, the ratchet's share of earlier months' peaks)
cost = price_per_kw × max(billed − agreed_kw, 0), booked in the steps that raise it
"""

import re
from datetime import datetime
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from ies_model.algebra.terms import Term, Var
from ies_model.core.bands import HOLIDAY, WEEKDAYS, TimeOfUse, look_up
from ies_model.core.base import Amount, Array, StepFields, Strict, WholeNumber
from ies_model.core.calendar import Settlement, months_between, most_periods, period
from ies_model.core.signals import AmountSignal, Dated, Sum
from ies_model.core.varying import signals_in
from ies_model.core.window import Data, Window
from ies_model.state import DeviceState

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem


def _same_all_day(signal: Any) -> Any:
    if not all(isinstance(part, Dated | Sum) for _, part in signals_in(signal)):
        raise ValueError(
            "give a number, or dated numbers; for a peak within some hours, give the charge `hours`, "
            "and for several such peaks, write a `demand_charges.<name>` for each"
        )
    return signal


Tariff = Annotated[AmountSignal, AfterValidator(_same_all_day)]


def _month(text: str) -> str:
    if not re.fullmatch(r"\d{4}-(0[1-9]|1[0-2])", text):
        raise ValueError("write the month like 2026-07")
    return text


class Ratchet(Strict):
    """A demand ratchet: a month is billed for at least a share of earlier months' peaks."""

    share: float = Field(gt=0, le=1)
    """A month is billed for at least this share of the highest peak of earlier months."""
    months: int = Field(default=11, ge=1, le=36)
    """How many months it looks back."""
    earlier_peaks_kw: dict[Annotated[str, AfterValidator(_month)], Amount] = Field(default_factory=dict)
    """Peaks from the bills of months that the ledger has not booked, such as `{ 2026-07 = 1800 }`."""

    def given_peaks_kw(self, window: Window) -> list[float]:
        """The `earlier_peaks_kw` of the months before the window's, the latest first."""
        start = datetime.fromtimestamp(int(window.times[0]), window.zone)
        months = (divmod(12 * start.year + start.month - 1 - back, 12) for back in range(1, self.months + 1))
        return [self.earlier_peaks_kw.get(f"{year}-{month + 1:02}", 0.0) for year, month in months]


class DemandCharge(TimeOfUse):
    """A charge on the highest import in each period, within the given hours, weekdays and months."""

    price_per_kw: Tariff
    """Price of each kW of the period's highest import, as a mean over one interval. A number, or dated."""
    interval_minutes: Annotated[Literal[5, 10, 15, 20, 30, 60], WholeNumber] | None = None
    """The bill's interval, by which the ledger books the peak. Without it, a step."""
    settlement: Settlement = "month"
    """The period."""
    expected_peak_kw: Amount = 0
    """A peak that the period will reach anyway. Plans spend nothing to stay below it; it is still charged."""
    agreed_kw: Amount = 0
    """The agreed capacity. Only the part of the peak above it is charged."""
    ratchet: Ratchet | None = None
    """A minimum bill, from the peaks of earlier months."""

    @model_validator(mode="after")
    def _ratchets_by_month(self) -> Self:
        if self.ratchet and self.settlement != "month":
            raise ValueError('a ratchet looks back on months; set settlement = "month", or drop the ratchet')
        return self

    @property
    def quantity(self) -> str:
        """What the ledger calls the import that this charge is on."""
        return f"import_{self.interval_minutes}min_kw" if self.interval_minutes else "import_kw"

    @cached_property
    def table(self) -> bytes:
        """When it applies, by [month, day, minute].

        A charge on only some weekdays spares holidays, unless it lists them.
        """
        cells = np.any([self.cells(span) for span in self.hours], axis=0)
        if set(WEEKDAYS) <= set(self.weekdays):
            cells[:, HOLIDAY] = cells[:, 0]
        return bytes(cells.astype(np.int8).tobytes())

    @cached_property
    def is_always(self) -> bool:
        """Whether it applies at all times."""
        return 0 not in self.table

    def counts(self, window: Window) -> Array:
        """The steps that lie in its hours, wholly or in part."""
        if self.is_always:
            return np.ones(window.steps, dtype=bool)
        minutes = look_up(self.table, window)
        minutes[0, : window.elapsed_s // 60] = 0
        return np.asarray(minutes.any(axis=1))


class Peak(NamedTuple):
    """One demand charge of a supply: its name, its keys in the supply's state, and its arithmetic.

    A `window` here is the supply's view of it.
    """

    name: str  # empty for a supply's `demand_charge`
    charge: DemandCharge
    carrier: str

    @property
    def series(self) -> str:
        """The name of an optional series: the peak that each step's period is expected to reach anyway."""
        return f"expected_{self.key()}.{self.carrier}"

    def key(self, kind: str = "peak_kw") -> str:
        """The name of one of this charge's state keys, variables or constraints."""
        return f"{kind}.{self.name}" if self.name else kind

    @property
    def _monthly_keys(self) -> list[str]:
        """The state keys of this period's peak and of those that the ratchet recalls, latest first."""
        months = self.charge.ratchet.months if self.charge.ratchet else 0
        return [self.key(), *(self.key(f"peak_{back}_back_kw") for back in range(1, months + 1))]

    def reached_kw(self, window: Window) -> Array:
        """Each period's peak before the window."""
        return window.periods(self.charge.settlement).outside_window(window.device_state.value(self.key()), 0)

    def _at_first_step(self, values: Array, window: Window) -> Array:
        """For each period, the value in its first step of the window."""
        return np.asarray(values[window.periods(self.charge.settlement).holds_step.argmax(axis=1)])

    def _ratchet_shares(self, window: Window) -> Array:
        """The ratchet's share for each period. It is zero in months without the charge."""
        in_season = np.isin(self._at_first_step(window.local()[0] + 1, window), self.charge.months)
        share = self.charge.ratchet.share if self.charge.ratchet else 0.0
        return np.asarray(share * in_season * (window.periods(self.charge.settlement).hours > 0))

    def floors_kw(self, peaks_kw: Array, window: Window) -> Array:
        """What each period is billed for at least, given the peaks of the window's periods."""
        if (ratchet := self.charge.ratchet) is None:
            return np.full(len(peaks_kw), self.charge.agreed_kw)
        booked_kw = [window.device_state.value(key) for key in self._monthly_keys[1:]]
        all_kw = [*np.maximum(booked_kw, ratchet.given_peaks_kw(window))[::-1], *peaks_kw]
        highest_kw = [max(all_kw[index : index + ratchet.months]) for index in range(len(peaks_kw))]
        return np.asarray(np.maximum(self._ratchet_shares(window) * highest_kw, self.charge.agreed_kw))

    def unavoidable_kw(self, window: Window) -> Array:
        """For each period, the peak below which a plan gains nothing. The optional `series` may raise it."""
        reached_kw = self.reached_kw(window)
        expected_kw = window.series.get(self.series, 0) * window.periods(self.charge.settlement).holds_step
        minimum_kw = np.maximum(self.floors_kw(reached_kw, window), self.charge.expected_peak_kw)
        return np.asarray(np.max([reached_kw, minimum_kw, expected_kw.max(axis=1)], axis=0))

    def formulate(self, problem: "Problem", imports: Var) -> Var:
        """Adds each period's billed peak, as an upper bound on its imports, and returns that variable."""
        charge = self.charge

        def minus_holds_step(window: Window) -> Array:
            return -1.0 * window.periods(charge.settlement).holds_step.T

        def price_per_kw(window: Window) -> Array:
            return self._at_first_step(window.values(charge.price_per_kw), window)

        periods = most_periods(problem.steps * problem.step_hours, charge.settlement)
        billed = problem.variable(self.key(), self.unavoidable_kw, dims={charge.settlement: periods})
        peak = self._formulate_ratchet(problem, billed, charge.ratchet) if charge.ratchet else billed
        counted: Data = 1 if charge.is_always else charge.counts
        below_peak = [(counted, imports), (minus_holds_step, peak.for_each("step", problem.steps))]
        problem.constraint(self.key("peak"), below_peak, "<=")
        problem.cost(price_per_kw, billed)
        problem.constant_cost(lambda window: -price_per_kw(window) * self.unavoidable_kw(window))
        return billed

    def _formulate_ratchet(self, problem: "Problem", billed: Var, ratchet: Ratchet) -> Var:
        """Adds the ratchet between the window's months. Returns the true peaks, on which it is based."""
        peak = earlier = problem.variable(self.key("true_peak_kw"), dims={billed.dim: len(billed.labels)})
        problem.constraint(self.key("billed"), [(1, peak), (-1, billed)], "<=")
        for back in range(1, min(ratchet.months + 1, len(billed.labels))):
            earlier = earlier.previous()
            terms: list[Term] = [(self._ratchet_shares, earlier), (-1, billed)]
            problem.constraint(self.key(f"ratchet_{back}"), terms, "<=")
        return peak

    def step_costs(self, import_kw: Array, window: Window) -> Array:
        """What each step adds to the charge. What a ratchet alone makes a month cost is in its first step."""
        holds_step = window.periods(self.charge.settlement).holds_step
        reached_kw = self.reached_kw(window)
        counted_kw = holds_step * np.where(self.charge.counts(window), import_kw, 0)
        floors_kw = self.floors_kw(np.maximum(reached_kw, counted_kw.max(axis=1)), window)
        paid_kw = np.full(len(floors_kw), self.charge.agreed_kw, dtype=float)
        if not self._is_unbilled(window):
            paid_kw[0] = max(reached_kw[0], floors_kw[0])
        billed_kw = np.column_stack([paid_kw, np.maximum(counted_kw, holds_step * floors_kw[:, None])])
        rises_kw = np.diff(np.maximum.accumulate(billed_kw, axis=1)).sum(axis=0)
        return np.asarray(window.values(self.charge.price_per_kw) * rises_kw)

    def _is_unbilled(self, window: Window) -> bool:
        """Whether this month's minimum bill under the ratchet has yet to be booked."""
        return bool(self.charge.ratchet and window.device_state.value(self.key("unbilled")))

    def booked_after(self, fields: StepFields, window: Window) -> dict[str, float]:
        """Its state keys after the window's first step."""
        booked = {key: window.device_state.value(key) for key in self._monthly_keys}
        if self.charge.counts(window)[0]:
            import_kw = fields.get(self.charge.quantity, fields["import_kw"])
            booked[self.key()] = max(booked[self.key()], import_kw)
        return booked

    def booked_at(self, state: DeviceState, booked: int, window: Window) -> dict[str, float]:
        """Its state keys at the window's start. Each month begun since `booked` moves the peaks one back."""
        keys = self._monthly_keys
        if self.charge.ratchet is None:
            start, _ = period(window.times[0], self.charge.settlement, window.zone)
            return {self.key(): state.value(self.key()) if booked >= start else 0.0}
        months_begun = min(max(months_between(booked, window.times[0], window.zone), 0), len(keys))
        peaks_kw = [0.0] * months_begun + [state.value(key) for key in keys]
        opening = dict(zip(keys, peaks_kw, strict=False))
        if months_begun:
            opening[self.key("unbilled")] = 1.0
        return opening
