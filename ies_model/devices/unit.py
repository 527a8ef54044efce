"""Unit commitment: the on/off rules that the CHP, boiler, heat pump and converter share.

start(t) − stop(t) = on(t) − on(t−1), from the state's `on`
a start within the minimum up time keeps the unit on, and a stop within the down time keeps it off

This is the three-binary formulation, though only `on` has to be declared binary. Ramps are in `ramp.py`.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from pydantic import Field

from ies_model.algebra.terms import CommittedUnit, Var, product
from ies_model.core.base import Amount, Array, Fields, Positive, StepFields, after, clip, outside
from ies_model.core.calendar import HOUR_S, Settlement
from ies_model.core.signals import AmountSignal
from ies_model.core.window import Data, Release, Window
from ies_model.devices.capabilities import Dispatchable
from ies_model.devices.component import MAINTENANCE_COST, START_STOP_COST, Link
from ies_model.devices.daily import DailyLimit
from ies_model.devices.device import Device
from ies_model.devices.ramp import Ramp
from ies_model.events import Code, Event
from ies_model.state import DeviceState

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem


def whole_steps(hours: float, step_hours: float) -> int:
    """A time in steps, rounded up."""
    return max(math.ceil(hours / step_hours - 1e-9), 0)


def _once_a_step(window: Window) -> Array:
    """The rate per hour that adds up to one in each step. It makes a `Link` of a cost for each event."""
    return 1 / window.hours


class Unit(Device):
    """A dispatchable device with a load range, and perhaps an on/off status, minimum times and a ramp."""

    load_field: ClassVar[str]  # the flow that the range and the ramp apply to
    has_headroom = True

    start_cost: Amount = 0
    """Cost of each start."""
    stop_cost: Amount = 0
    """Cost of each stop."""
    cost_per_hour: AmountSignal = 0
    """Cost of each hour that it runs, whatever its load. It counts as maintenance."""
    max_starts_per_day: int | None = Field(default=None, ge=0, le=1000)
    """Most starts in a local day."""
    min_up_hours: Amount = 0
    """Minimum up time: the shortest run, rounded up to whole steps."""
    min_down_hours: Amount = 0
    """Minimum down time: the shortest rest, rounded up to whole steps."""
    ramp_kw_per_hour: Positive | None = None
    """Fastest change of load while running."""

    @property
    def range_kw(self) -> tuple[float, float]:
        """Its minimum and maximum load while on, as wide as they can ever be."""
        raise NotImplementedError

    @property
    def load_range(self) -> tuple[Data, Data]:
        """Its minimum and maximum load while on, in each step."""
        raise NotImplementedError

    @property
    def heat_fields(self) -> tuple[str, ...]:
        """Its heat outputs beside the load. Heat lingers after a stop, and may be dumped during a run."""
        return ()

    @property
    def dispatchable(self) -> Dispatchable:
        unreliable = ("on", *self.heat_fields)
        meters = tuple(field for field in self.metered_fields if field not in unreliable)
        return Dispatchable(self.load_field, *self.range_kw, self.ramp_kw_per_hour, meters)

    @property
    def has_minimum_load(self) -> bool:
        return self.range_kw[0] > 0

    @property
    def switches(self) -> bool:
        """Whether it has an on/off status: only if some cost or rule depends on one."""
        costs = (self.start_cost, self.stop_cost, self.cost_per_hour)
        return any((*costs, self.has_minimum_load, self.min_up_hours, self.min_down_hours, self._start_limit))

    @property
    def fields(self) -> tuple[str, ...]:
        return ("on", self.load_field) if self.switches else (self.load_field,)

    @property
    def state_fields(self) -> tuple[str, ...]:
        status = ("on",) if self.switches else ()
        return status if self.ramp_kw_per_hour is None else (*status, self.load_field)

    @property
    def memory_hours(self) -> float:
        return max(self.min_up_hours, self.min_down_hours)

    @property
    def commanded_fields(self) -> tuple[str, ...]:
        return ("on", self.load_field) if self.switches else (self.load_field,)

    @property
    def working_fields(self) -> tuple[str, ...]:
        return ("on",) if self.switches else (self.load_field,)

    def declare_links(self, step_hours: float) -> list[Link]:
        costs = {"starts": self.start_cost, "stops": self.stop_cost}
        events = [
            Link(START_STOP_COST, key, product(cost, _once_a_step)) for key, cost in costs.items() if cost
        ]
        return [*events, Link(MAINTENANCE_COST, "on", self.cost_per_hour)]

    def derived(self, fields: Fields, window: Window) -> Fields:
        if "on" not in fields:
            return {}
        change = fields["on"] - after(window.device_state.on, fields["on"])
        return {"starts": np.maximum(change, 0), "stops": np.maximum(-change, 0)}

    def meter_for(self, quantity: str) -> str | None:
        return "on" if quantity in ("starts", "stops") else quantity

    def state_after(self, fields: StepFields, window: Window) -> dict[str, Any]:
        state: dict[str, Any] = super().state_after(fields, window)
        if self.switches:
            state["on"] = fields["on"] > 0.5
            before = window.device_state.hours_in_state if state["on"] == window.device_state.on else 0.0
            state["hours_in_state"] = None if before is None else before + float(window.hours[0])
        if self._start_limit:
            state |= self._start_limit.state_after(state["on"] and not window.device_state.on, window)
        return state

    @property
    def _ramp(self) -> Ramp | None:
        return None if self.ramp_kw_per_hour is None else Ramp(self, self.ramp_kw_per_hour)

    # --- Headroom

    def operating_points(self, window: Window) -> list[Fields]:
        """Its flows in each step, at the points between which it can run."""
        return [{self.load_field: window.values(end)} for end in self.load_range]

    def flow_range_kw(self, carrier: str, window: Window) -> tuple[Array, Array]:
        links = [link for link in self.links(window.step_hours) if link.account == carrier]
        flows_kw = [
            sum(window.values(rate) * point[field] for _, field, rate in links)
            for point in self.operating_points(window)
        ]
        usable_kw = np.where(self.usable(window), np.array(flows_kw), 0.0)
        return usable_kw.min(axis=0), usable_kw.max(axis=0)

    def resting_steps(self, step_hours: float) -> int:
        return whole_steps(self.min_down_hours, step_hours)

    # --- Starts a day

    @property
    def _start_limit(self) -> DailyLimit | None:
        most = self.max_starts_per_day
        return None if most is None else DailyLimit("starts_today", most)

    @property
    def booked_fields(self) -> tuple[str, ...]:
        return (*super().booked_fields, "starts") if self._start_limit else super().booked_fields

    @property
    def settlements(self) -> tuple[Settlement, ...]:
        return (*super().settlements, "day") if self._start_limit else super().settlements

    def booked_after(self, fields: StepFields, window: Window) -> dict[str, float]:
        counted = self._start_limit.booked_after(fields["starts"], window) if self._start_limit else {}
        return super().booked_after(fields, window) | counted

    def booked_at(self, state: DeviceState, booked: int, window: Window) -> dict[str, float]:
        counted = self._start_limit.booked_at(state, booked, window) if self._start_limit else {}
        return super().booked_at(state, booked, window) | counted

    # --- What the state, outages and operator overrides leave open

    def usable(self, window: Window) -> Array:
        """The steps in which it can run. Its rating must also be above zero, and reach its minimum load."""
        if not any(map(callable, self.load_range)):
            return super().usable(window)
        min_kw, max_kw = map(window.values, self.load_range)
        return np.asarray(super().usable(window) & ~((max_kw < min_kw) | (max_kw == 0)))

    def _steps_left(self, window: Window) -> int:
        """How many steps the minimum up or down time still keeps it in its initial status."""
        state = window.device_state
        if state.hours_in_state is None or (state.on and window.released >= Release.MUST_RUN):
            return 0
        minimum_hours = self.min_up_hours if state.on else self.min_down_hours
        left_hours = minimum_hours - state.hours_in_state
        elapsed_hours = window.elapsed_s / HOUR_S
        return whole_steps(left_hours + elapsed_hours, window.step_hours) if left_hours > 1e-9 else 0

    def may_start(self, window: Window) -> Array:
        """The upper bound of `on`: it is usable, has rested long enough, and has a start left today."""
        may = self.usable(window)
        if not window.device_state.on:
            may[: self._steps_left(window)] = False
            if self._start_limit and self._start_limit.left(window)[0] < 1 - 1e-9:
                may &= ~window.periods("day").holds_step[0]
        return may

    def _must_run(self, window: Window) -> Array:
        """The lower bound of `on`: an operator holds it on, or its minimum up time is not over.

        Being out of service takes precedence over the minimum times, and they over an operator override.
        """
        may = self.may_start(window)
        must: Array = self.held(True, window) & may & (window.released < Release.MUST_RUN)
        if must.any():
            must &= self._can_start_in_time(may, window)
        if window.device_state.on:
            must |= (np.arange(window.steps) < self._steps_left(window)) & np.minimum.accumulate(may)
        return must

    def _can_start_in_time(self, may: Array, window: Window) -> Array:
        """The steps in which it can run with no rest or run cut short by the outages around them."""
        up = whole_steps(self.min_up_hours, window.step_hours)
        down = whole_steps(self.min_down_hours, window.step_hours)
        can = np.zeros(window.steps, dtype=bool)
        rested_at = down if window.device_state.on and not may[0] else 0
        open_spans = np.flatnonzero(np.diff(may, prepend=False, append=False)).reshape(-1, 2)
        for start, end in open_spans:
            first = max(start, rested_at)
            if end == window.steps or end - first >= max(up, 1) or (start == 0 and window.device_state.on):
                can[first:end] = True
                rested_at = end + down
        return can

    # --- The model

    def formulate_switching(self, problem: "Problem") -> dict[str, Var]:
        """Adds the status, starts and stops, with the minimum times and the limit on starts."""
        on = problem.variable("on", self._must_run, self.may_start, binary=True)
        starts, stops = problem.variable("starts", upper=1), problem.variable("stops", upper=1)
        change = [(1, on), (-1, on.previous()), (-1, starts), (1, stops)]
        switching = problem.constraint(
            "switching", change, "=", lambda window: window.first(window.device_state.on)
        )
        up = max(whole_steps(self.min_up_hours, problem.step_hours), 1)
        down = max(whole_steps(self.min_down_hours, problem.step_hours), 1)
        min_up = problem.constraint("min_up", [(1, starts.recent(up)), (-1, on)], "<=")
        min_down = problem.constraint("min_down", [(1, stops.recent(down)), (1, on)], "<=", 1)
        only_min_times_couple = self.ramp_kw_per_hour is None and self._start_limit is None
        variables, rows = problem.owner_variables_and_rows()
        problem.committed_units.append(
            CommittedUnit(
                on, starts, stops, switching, min_up, min_down, only_min_times_couple, variables, rows
            )
        )
        if self._start_limit:
            self._start_limit.formulate(problem, (1, starts))
        return {"on": on, "starts": starts, "stops": stops}

    def formulate_ramp(self, problem: "Problem", variables: dict[str, Var]) -> None:
        if ramp := self._ramp:
            ramp.formulate(problem, variables)

    def violations(self, fields: Fields, window: Window) -> Iterator[tuple[str, Array]]:
        load_kw = fields[self.load_field]
        usable = self.usable(window)
        on = fields["on"] if self.switches else usable.astype(float)
        yield "load range", outside(load_kw, *(on * window.values(end) for end in self.load_range))
        if ramp := self._ramp:
            yield "ramp", ramp.excess_kw(load_kw, on, window)
        if self.switches:
            yield "on or off", np.abs(on - (on > 0.5))
            yield "out of service", on * ~usable
            yield "held on", self._must_run(window) - on
            yield "minimum time", self._switched_early(on > 0.5, usable, window)
        if self._start_limit:
            yield "starts a day", self._start_limit.excess(self.derived(fields, window)["starts"], window)

    def _switched_early(self, on: Array, usable: Array, window: Window) -> Array:
        """For the audit: the steps in which it switches before its minimum up or down time is over."""
        early = np.zeros(window.steps)
        was_on, hours = window.device_state.on, window.device_state.hours_in_state
        is_released = was_on and window.released >= Release.MUST_RUN
        hours_in_state = math.inf if hours is None or is_released else hours
        for step, is_on in enumerate(on):
            if is_on != was_on:
                minimum_hours = self.min_up_hours if was_on else self.min_down_hours
                early[step] = usable[step] and hours_in_state < minimum_hours - 1e-6
                # A switch in mid-step counts from the step's start here; the next plan has its true time.
                was_on = is_on
                hours_in_state = window.step_hours
            else:
                hours_in_state += window.hours[step]
        return early

    def warnings(self, name: str, fields: Fields, window: Window) -> Iterator[Event]:
        if self.switches and (missed := self.held(True, window) & (fields["on"] < 0.5)).any():
            yield Event(Code.HOLD_MISSED, f"{name} is held on but cannot run {window.when(missed)}", name)

    # --- One step without the solver

    def runs(self, wanted: bool, window: Window) -> bool:
        """Whether it is on in the first step, given what is wanted and what its rules allow."""
        return bool(self.may_start(window)[0] and (wanted or self._must_run(window)[0]))

    def reachable_kw(self, wanted_kw: float, window: Window) -> float:
        """The nearest load that its range and ramp allow while on."""
        if ramp := self._ramp:
            wanted_kw = ramp.reachable_kw(wanted_kw, window)
        return clip(wanted_kw, *map(window.now, self.load_range))
