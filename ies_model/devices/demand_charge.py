"""A demand charge: a price on each period's highest import within some hours.

billed = max(the period's peak, the ratchet's share of earlier months' peaks)
cost = price_per_kw × max(billed − agreed_kw, 0), booked in the steps that raise it

A charge with a negative price is a *rebate*: it lowers the rate of other charges on the same peak.
"""

import re
from datetime import date
from functools import cached_property, partial
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from ies_model.algebra.excess import rebated_excess
from ies_model.algebra.terms import Term, Var
from ies_model.core.bands import HOLIDAY, WEEKDAYS, TimeOfUse, look_up
from ies_model.core.base import Amount, Array, StepFields, Strict, WholeNumber
from ies_model.core.calendar import BillingPeriod, Settlement, month_number, most_periods, period
from ies_model.core.signals import AmountSignal, Dated, NamedSum, Signal, Sum, within
from ies_model.core.varying import HIGHEST, Varying, largest, signals_in, smallest
from ies_model.core.window import Data, Periods, Window
from ies_model.state import DeviceState

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem


def _same_all_day(signal: Any) -> Any:
    if not all(isinstance(part, Dated | Sum | NamedSum) for _, part in signals_in(signal)):
        raise ValueError(
            "give a number, or dated numbers; for a peak within some hours, give the charge `hours`, "
            "and for several such peaks, write a `demand_charges.<name>` for each"
        )
    return signal


Tariff = Annotated[AmountSignal, AfterValidator(_same_all_day)]


def _rate_on(day: date, rate: float | Varying) -> float:
    """The value on one day of a rate that is the same all day."""
    if isinstance(rate, Dated):
        begun = [entry for entry in rate.dated if (entry.start or date.min) <= day] or rate.dated[:1]
        return _rate_on(day, begun[-1].value)
    return sum(_rate_on(day, part) for part in rate.parts) if isinstance(rate, Varying) else rate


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
    of_months: list[Annotated[int, Field(ge=1, le=12)]] = Field(default=list(range(1, 13)), min_length=1)
    """Of those, it counts only these months of the year, such as `[6, 7, 8]`."""
    earlier_peaks_kw: dict[Annotated[str, AfterValidator(_month)], Amount] = Field(default_factory=dict)
    """Peaks from the bills of months that the ledger has not booked, such as `{ 2026-07 = 1800 }`."""

    def given_peaks_kw(self, this_month: int) -> list[float]:
        """The `earlier_peaks_kw` of the months before a `month_number`, the latest first."""
        months = (divmod(this_month - back, 12) for back in range(1, self.months + 1))
        return [self.earlier_peaks_kw.get(f"{year}-{month + 1:02}", 0.0) for year, month in months]


class DemandCharge(TimeOfUse):
    """A charge on the highest import in each period, within the given hours, weekdays and months."""

    price_per_kw: Annotated[Signal, AfterValidator(_same_all_day)]
    """Price of each kW of the period's highest import, as a mean over one interval. A number, or dated.
    A negative one lowers the rate of another charge on the same peak, above `agreed_kw`."""
    when: Annotated[Signal, within(0, binding=HIGHEST)] | None = None
    """Limits it to the steps in which this signal is above zero, such as hours that the utility calls."""
    interval_minutes: Annotated[Literal[5, 10, 15, 20, 30, 60], WholeNumber] | None = None
    """The bill's interval, by which the ledger books the peak. Without it, a step."""
    settlement: Settlement = "month"
    """The period."""
    expected_peak_kw: Amount = 0
    """A peak that the period will reach anyway. Plans spend nothing to stay below it."""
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
    def is_rebate(self) -> bool:
        return smallest(self.price_per_kw) < 0

    def has_same_peak_as(self, other: "DemandCharge") -> bool:
        """Whether both are billed on the same number of kW, before what is agreed."""
        keys = ("table", "when", "interval_minutes", "settlement", "ratchet")
        return all(getattr(self, key) == getattr(other, key) for key in keys)

    def check_rebate(self, key: str, charges: list["DemandCharge"]) -> None:
        """Refuses a rebate under which a higher peak would cost less. `charges` are all of its supply's."""
        if largest(self.price_per_kw) > 0:
            raise ValueError(f"{key}.price_per_kw: it changes its sign; write a charge and a rebate apart")
        rates = [
            charge.price_per_kw
            for charge in charges
            if charge.has_same_peak_as(self) and charge.agreed_kw <= self.agreed_kw
        ]
        dated = [part for rate in rates for _, part in signals_in(rate) if isinstance(part, Dated)]
        days = {date.min} | {entry.start for part in dated for entry in part.dated if entry.start}
        if any(sum(_rate_on(day, rate) for rate in rates) < -1e-9 for day in days):
            raise ValueError(
                f"{key}.price_per_kw: a higher peak would cost less; a negative price needs a charge of at "
                "least as much, with the same times, `when`, interval, settlement and ratchet"
            )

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
        return self.when is None and 0 not in self.table

    def counts(self, window: Window) -> Array:
        """The steps that lie in its hours, wholly or in part, and that `when` calls."""
        if self.is_always:
            return np.ones(window.steps, dtype=bool)
        minutes = look_up(self.table, window).copy()
        minutes[0, : window.elapsed_s // 60] = 0
        is_called = True if self.when is None else window.values(self.when) > 0
        return np.asarray(minutes.any(axis=1) & is_called)


def _are_among(month_numbers: Array, months: list[int]) -> Array:
    """Which of these `month_number`s fall in one of these months of the year, 1 to 12."""
    return np.array([number % 12 + 1 in months for number in month_numbers.tolist()])


class Peak(NamedTuple):
    """One demand charge of a supply: its name, its keys in the supply's state, and its arithmetic.

    A `window` here is the supply's view of it.
    """

    name: str  # empty for a supply's `demand_charge`
    charge: DemandCharge
    carrier: str
    period: BillingPeriod

    @property
    def site_key(self) -> str:
        """Its key in the supply's table."""
        return f"demand_charges.{self.name}" if self.name else "demand_charge"

    def periods(self, window: Window) -> Periods:
        return window.periods(self.period)

    def _month(self, time: float, window: Window) -> int:
        """The `month_number` of the period that holds a time."""
        return month_number(period(time, self.period, window.zone)[0], window.zone)

    def _is_in(self, months: list[int], window: Window, back: int = 0) -> Array:
        """For each of the window's periods, whether the one so many months before is one of these months."""
        numbers = self._month(window.times[0], window) + np.arange(len(self.periods(window).hours)) - back
        return _are_among(numbers, months)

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
        return self.periods(window).outside_window(window.device_state.value(self.key()), 0)

    def _at_first_step(self, values: Array, window: Window) -> Array:
        """For each period, the value in its first step of the window."""
        return np.asarray(values[self.periods(window).holds_step.argmax(axis=1)])

    def _ratchet_shares(self, window: Window) -> Array:
        """The ratchet's share for each period. It is zero in months without the charge."""
        in_season = self._is_in(self.charge.months, window)
        share = self.charge.ratchet.share if self.charge.ratchet else 0.0
        return np.asarray(share * in_season * (self.periods(window).hours > 0))

    def floors_kw(self, peaks_kw: Array, window: Window) -> Array:
        """What each period is billed for at least, given the peaks of the window's periods."""
        if (ratchet := self.charge.ratchet) is None:
            return np.full(len(peaks_kw), self.charge.agreed_kw)
        booked_kw = [window.device_state.value(key) for key in self._monthly_keys[1:]]
        month = self._month(window.times[0], window)
        earlier_kw = np.maximum(booked_kw, ratchet.given_peaks_kw(month))[::-1]
        months = np.arange(month - ratchet.months, month + len(peaks_kw))
        all_kw = np.append(earlier_kw, peaks_kw) * _are_among(months, ratchet.of_months)
        highest_kw = [max(all_kw[index : index + ratchet.months]) for index in range(len(peaks_kw))]
        return np.asarray(np.maximum(self._ratchet_shares(window) * highest_kw, self.charge.agreed_kw))

    def unavoidable_kw(self, window: Window) -> Array:
        """For each period, the peak below which a plan gains nothing. The optional `series` may raise it."""
        reached_kw = self.reached_kw(window)
        expected_kw = window.series.get(self.series, 0) * self.periods(window).holds_step
        minimum_kw = np.maximum(self.floors_kw(reached_kw, window), self.charge.expected_peak_kw)
        return np.asarray(np.max([reached_kw, minimum_kw, expected_kw.max(axis=1)], axis=0))

    def formulate(self, problem: "Problem", imports: Var) -> Var:
        """Adds each period's billed peak, as an upper bound on its imports, and returns that variable."""
        charge = self.charge

        def minus_holds_step(window: Window) -> Array:
            return -1.0 * self.periods(window).holds_step.T

        periods = most_periods(problem.steps * problem.step_hours, charge.settlement)
        billed = problem.variable(self.key(), self.unavoidable_kw, dims={charge.settlement: periods})
        peak = self._formulate_ratchet(problem, billed, charge.ratchet) if charge.ratchet else billed
        counted: Data = 1 if charge.is_always else charge.counts
        below_peak = [(counted, imports), (minus_holds_step, peak.for_each("step", problem.steps))]
        problem.constraint(self.key("peak"), below_peak, "<=")
        problem.cost(self._price_per_kw, billed)
        problem.constant_cost(lambda window: -self._price_per_kw(window) * self.unavoidable_kw(window))
        return billed

    def _price_per_kw(self, window: Window) -> Array:
        return self._at_first_step(window.values(self.charge.price_per_kw), window)

    def formulate_rebate(self, problem: "Problem", variables: dict[str, Var], peaks: list["Peak"]) -> None:
        """Adds a rebate on what the supply's charges on the same peak bill. Those are formulated already."""
        lowered = [peak for peak in peaks if peak.charge.has_same_peak_as(self.charge)]

        def most_kw(window: Window) -> Array:
            highest_kw = max(peak.unavoidable_kw(window).max() for peak in lowered)
            return np.asarray(max(highest_kw, variables["import_kw"].upper.max()))

        def rebated_anyway(window: Window) -> Array:
            billed_kw = np.min([peak.unavoidable_kw(window) for peak in lowered], axis=0)
            return np.asarray(-self._price_per_kw(window) * np.maximum(billed_kw - self.charge.agreed_kw, 0))

        billed = [variables[peak.key()] for peak in lowered]
        above = rebated_excess(problem, self.key("rebated_kw"), billed, self.charge.agreed_kw, most_kw)
        problem.cost(self._price_per_kw, above)
        problem.constant_cost(rebated_anyway)

    def _formulate_ratchet(self, problem: "Problem", billed: Var, ratchet: Ratchet) -> Var:
        """Adds the ratchet between the window's months. Returns the true peaks, on which it is based."""
        peak = earlier = problem.variable(self.key("true_peak_kw"), dims={billed.dim: len(billed.labels)})
        problem.constraint(self.key("billed"), [(1, peak), (-1, billed)], "<=")

        def shares(back: int, window: Window) -> Array:
            return np.asarray(self._ratchet_shares(window) * self._is_in(ratchet.of_months, window, back))

        for back in range(1, min(ratchet.months + 1, len(billed.labels))):
            earlier = earlier.previous()
            terms: list[Term] = [(partial(shares, back), earlier), (-1, billed)]
            problem.constraint(self.key(f"ratchet_{back}"), terms, "<=")
        return peak

    def step_costs(self, import_kw: Array, window: Window) -> Array:
        """What each step adds to the charge. What a ratchet alone makes a month cost is in its first step."""
        holds_step = self.periods(window).holds_step
        reached_kw = self.reached_kw(window)
        counted_kw = holds_step * np.where(self.charge.counts(window), import_kw, 0)
        floors_kw = self.floors_kw(np.maximum(reached_kw, counted_kw.max(axis=1)), window)
        paid_kw = np.full(len(floors_kw), self.charge.agreed_kw, dtype=float)
        if not self._is_unbilled(window):
            paid_kw[0] = max(reached_kw[0], floors_kw[0])
        billed_kw = np.column_stack([paid_kw, np.maximum(counted_kw, holds_step * floors_kw[:, None])])
        rises_kw = np.diff(np.maximum.accumulate(billed_kw, axis=1)).sum(axis=0)
        if self.charge.when is not None:  # so that the ledger notes a step in which the call is not known
            rises_kw[np.isnan(window.values(self.charge.when))] = np.nan
        return np.asarray(window.values(self.charge.price_per_kw) * rises_kw)

    def _is_unbilled(self, window: Window) -> bool:
        """Whether this month's minimum bill under the ratchet has yet to be booked."""
        if self.charge.ratchet is None:
            return False
        is_first_step = window.times[0] == period(window.times[0], self.period, window.zone)[0]
        state = window.device_state
        return bool(state.value(self.key("unbilled")) or (is_first_step and not state.value(self.key())))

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
            start, _ = period(window.times[0], self.period, window.zone)
            return {self.key(): state.value(self.key()) if booked >= start else 0.0}
        months_between = self._month(window.times[0], window) - self._month(booked, window)
        months_begun = min(max(months_between, 0), len(keys))
        peaks_kw = [0.0] * months_begun + [state.value(key) for key in keys]
        opening = dict(zip(keys, peaks_kw, strict=False))
        if months_begun:
            opening[self.key("unbilled")] = 1.0
        return opening
