"""On/off rules and ramps, shared by the CHP, boiler, heat pump and converter.

start(t) − stop(t) = on(t) − on(t−1), from the state's `on`
a start within the minimum up time keeps the unit on, and a stop within the down time keeps it off
|load(t) − load(t−1)| <= ramp × Δ between two steps that are both on
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from pydantic import Field

from ies_model.algebra.terms import CommittedUnit, Derived, Term, Var, product
from ies_model.core.base import Amount, Array, Fields, Positive, StepFields, after, clip, outside
from ies_model.core.calendar import HOUR_S, Settlement
from ies_model.core.signals import AmountSignal
from ies_model.core.window import Data, Window
from ies_model.devices.capabilities import Dispatchable
from ies_model.devices.component import MAINTENANCE_COST, START_STOP_COST, Link
from ies_model.devices.daily import DailyLimit
from ies_model.devices.device import Device
from ies_model.events import Code, Event
from ies_model.state import DeviceState

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem


def whole_steps(hours: float, step_hours: float) -> int:
    return max(math.ceil(hours / step_hours - 1e-9), 0)


def _once_a_step(window: Window) -> Array:
    return 1 / window.hours


class Unit(Device):
    load_field: ClassVar[str]  # the flow that the range and the ramp apply to

    start_cost: Amount = 0
    """Cost of each start."""
    stop_cost: Amount = 0
    """Cost of each stop."""
    cost_per_hour: AmountSignal = 0
    """Cost of each hour that it runs, whatever its load. It counts as maintenance."""
    max_starts_per_day: int | None = Field(default=None, ge=0, le=1000)
    """Most starts in a local day."""
    min_up_hours: Amount = 0
    """Shortest run, rounded up to whole steps."""
    min_down_hours: Amount = 0
    """Shortest rest, rounded up to whole steps."""
    ramp_kw_per_hour: Positive | None = None
    """Fastest change of load while running."""

    @property
    def range_kw(self) -> tuple[float, float]:
        """The least and most load while on, as wide as they can ever be."""
        raise NotImplementedError

    @property
    def load_range(self) -> tuple[Data, Data]:
        """The same in each step."""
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
    def has_least_load(self) -> bool:
        return self.range_kw[0] > 0

    @property
    def switches(self) -> bool:
        costs = (self.start_cost, self.stop_cost, self.cost_per_hour)
        return any((*costs, self.has_least_load, self.min_up_hours, self.min_down_hours, self._starts))

    @property
    def fields(self) -> tuple[str, ...]:
        return ("on", self.load_field) if self.switches else (self.load_field,)

    @property
    def state_fields(self) -> tuple[str, ...]:
        return ("on",) * self.switches + (self.load_field,) * (self.ramp_kw_per_hour is not None)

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
        if self._starts:
            state |= self._starts.state_after(state["on"] and not window.device_state.on, window)
        return state

    # --- Starts a day

    @property
    def _starts(self) -> DailyLimit | None:
        most = self.max_starts_per_day
        return None if most is None else DailyLimit("starts_today", most)

    @property
    def booked_fields(self) -> tuple[str, ...]:
        return (*super().booked_fields, *(["starts"] if self._starts else []))

    @property
    def settlements(self) -> tuple[Settlement, ...]:
        return (*super().settlements, "day") if self._starts else super().settlements

    def booked_after(self, fields: StepFields, window: Window) -> dict[str, float]:
        counted = self._starts.booked_after(fields["starts"], window) if self._starts else {}
        return super().booked_after(fields, window) | counted

    def booked_at(self, state: DeviceState, booked: int, window: Window) -> dict[str, float]:
        counted = self._starts.booked_at(state, booked, window) if self._starts else {}
        return super().booked_at(state, booked, window) | counted

    # --- What the state, outages and holds leave open

    def usable(self, window: Window) -> Array:
        """Nor can it run where its rating is gone, or has fallen below its least load."""
        if not any(map(callable, self.load_range)):
            return super().usable(window)
        least_kw, most_kw = map(window.values, self.load_range)
        return np.asarray(super().usable(window) & ~((most_kw < least_kw) | (most_kw == 0)))

    def _steps_left(self, window: Window) -> int:
        """How long the state's minimum time still holds."""
        if window.device_state.hours_in_state is None or (window.device_state.on and window.released >= 2):
            return 0
        minimum = self.min_up_hours if window.device_state.on else self.min_down_hours
        left_hours = minimum - window.device_state.hours_in_state
        elapsed_hours = window.elapsed_s / HOUR_S
        return whole_steps(left_hours + elapsed_hours, window.step_hours) if left_hours > 1e-9 else 0

    def _may_run(self, window: Window) -> Array:
        may = self.usable(window)
        if not window.device_state.on:
            may[: self._steps_left(window)] = False
            if self._starts and self._starts.left(window)[0] < 1 - 1e-9:
                may &= ~window.periods("day").holds_step[0]
        return may

    def _must_run(self, window: Window) -> Array:
        """Being out of service beats the minimum times, and they beat a hold on."""
        may = self._may_run(window)
        must: Array = self.held(True, window) & may & (window.released < 2)
        if must.any():
            must &= self._can_start_in_time(may, window)
        if window.device_state.on:
            must |= (np.arange(window.steps) < self._steps_left(window)) & np.minimum.accumulate(may)
        return must

    def _can_start_in_time(self, may: Array, window: Window) -> Array:
        """The steps in which it can run with no rest or run cut short by the outages around them."""
        up, down = (
            whole_steps(hours, window.step_hours) for hours in (self.min_up_hours, self.min_down_hours)
        )
        can, rested_at = (
            np.zeros(window.steps, dtype=bool),
            down if window.device_state.on and not may[0] else 0,
        )
        for start, end in np.flatnonzero(np.diff(may, prepend=False, append=False)).reshape(-1, 2):
            first = max(start, rested_at)
            if end == window.steps or end - first >= max(up, 1) or (start == 0 and window.device_state.on):
                can[first:end], rested_at = True, end + down
        return can

    def _load_before(self, window: Window) -> float | None:
        """Where the ramp starts, if anywhere. A reading out of reach of the unit's range is pulled in."""
        load_kw: float | None = getattr(window.device_state, self.load_field)
        if load_kw is None or self.ramp_kw_per_hour is None or window.released >= 2:
            return None
        if self.switches and not window.device_state.on:
            return None
        reach_kw = self.ramp_kw_per_hour * window.hours[0]
        least_kw, most_kw = map(window.now, self.load_range)
        return clip(load_kw, least_kw - reach_kw, most_kw + reach_kw)

    def _forced_fall_kw(self, window: Window) -> Array:
        """A rating that falls faster than the ramp can follow from the measured load takes the load along."""
        before_kw = self._load_before(window)
        if before_kw is None or self.ramp_kw_per_hour is None:
            return np.zeros(window.steps)
        lowest_kw = before_kw - self.ramp_kw_per_hour * np.cumsum(window.hours)
        above_kw = np.maximum(lowest_kw - window.values(self.load_range[1]), 0)
        return np.diff(np.maximum.accumulate(above_kw), prepend=0)

    # --- The model

    def formulate_switching(self, problem: "Problem") -> dict[str, Var]:
        on = problem.variable("on", self._must_run, self._may_run, binary=True)
        starts, stops = problem.variable("starts", upper=1), problem.variable("stops", upper=1)
        change = [(1, on), (-1, on.previous()), (-1, starts), (1, stops)]
        switching = problem.constraint(
            "switching", change, "=", lambda window: window.first(window.device_state.on)
        )
        up = max(whole_steps(self.min_up_hours, problem.step_hours), 1)
        down = max(whole_steps(self.min_down_hours, problem.step_hours), 1)
        min_up = problem.constraint("min_up", [(1, starts.recent(up)), (-1, on)], "<=")
        min_down = problem.constraint("min_down", [(1, stops.recent(down)), (1, on)], "<=", 1)
        takes_any_turn = self.ramp_kw_per_hour is None and self._starts is None
        variables, rows = problem.owner_variables_and_rows()
        problem.committed_units.append(
            CommittedUnit(on, starts, stops, switching, min_up, min_down, takes_any_turn, variables, rows)
        )
        if self._starts:
            self._starts.formulate(problem, (1, starts))
        return {"on": on, "starts": starts, "stops": stops}

    def formulate_ramp(self, problem: "Problem", variables: dict[str, Var]) -> None:
        if self.ramp_kw_per_hour is None:
            return
        load, reach_kw = variables[self.load_field], self.ramp_kw_per_hour * problem.step_hours

        def most_kw(window: Window) -> float:
            return max(float(load.upper.max()), self._load_before(window) or 0)

        def room_kw(direction: int, window: Window) -> Array:
            before_kw, free_kw = self._load_before(window), most_kw(window)
            first_kw = reach_kw * window.hours[0] / window.step_hours
            room = window.first(free_kw if before_kw is None else first_kw + direction * before_kw, reach_kw)
            room += self._forced_fall_kw(window) if direction < 0 else 0
            return np.where(self.usable(window), room, free_kw)

        up: list[Term] = [(1, load), (-1, load.previous())]
        down: list[Term] = [(-1, load), (1, load.previous())]
        if self.switches:
            up.append((Derived(lambda window: min(reach_kw - most_kw(window), 0)), variables["starts"]))
            down.append((Derived(lambda window: -most_kw(window)), variables["stops"]))
        problem.constraint("ramp_up", up, "<=", Derived(partial(room_kw, 1)))
        problem.constraint("ramp_down", down, "<=", Derived(partial(room_kw, -1)))

    def violations(self, fields: Fields, window: Window) -> Iterator[tuple[str, Array]]:
        load_kw, usable = fields[self.load_field], self.usable(window)
        on = fields["on"] if self.switches else usable.astype(float)
        yield "load range", outside(load_kw, *(on * window.values(end) for end in self.load_range))
        if self.ramp_kw_per_hour is not None:
            before_kw = self._load_before(window)
            limited = on * after(before_kw is not None, on if self.switches else np.ones(window.steps))
            rise_kw = load_kw - after(before_kw or 0, load_kw)
            change_kw = np.maximum(rise_kw, -rise_kw - self._forced_fall_kw(window))
            yield "ramp", limited * (change_kw - self.ramp_kw_per_hour * window.hours)
        if self.switches:
            yield "on or off", np.abs(on - (on > 0.5))
            yield "out of service", on * ~usable
            yield "held on", self._must_run(window) - on
            yield "minimum time", self._switched_early(on > 0.5, usable, window)
        if self._starts:
            yield "starts a day", self._starts.excess(self.derived(fields, window)["starts"], window)

    def _switched_early(self, on: Array, usable: Array, window: Window) -> Array:
        early = np.zeros(window.steps)
        was_on, hours = window.device_state.on, window.device_state.hours_in_state
        held_hours = math.inf if hours is None or (was_on and window.released >= 2) else hours
        for step, is_on in enumerate(on):
            if is_on != was_on:
                minimum = self.min_up_hours if was_on else self.min_down_hours
                early[step] = usable[step] and held_hours < minimum - 1e-6
                # A switch in mid-step counts from the step's start here; the next plan has its true time.
                was_on, held_hours = is_on, window.step_hours
            else:
                held_hours += window.hours[step]
        return early

    def warnings(self, name: str, fields: Fields, window: Window) -> Iterator[Event]:
        if self.switches and (missed := self.held(True, window) & (fields["on"] < 0.5)).any():
            yield Event(Code.HOLD_MISSED, f"{name} is held on but cannot run {window.when(missed)}", name)

    # --- One step without the solver

    def runs(self, wanted: bool, window: Window) -> bool:
        return bool(self._may_run(window)[0] and (wanted or self._must_run(window)[0]))

    def reachable_kw(self, wanted_kw: float, window: Window) -> float:
        """The nearest load that its range and ramp allow while on."""
        before_kw = self._load_before(window)
        if before_kw is not None and self.ramp_kw_per_hour is not None:
            reach_kw = self.ramp_kw_per_hour * window.hours[0]
            wanted_kw = clip(wanted_kw, before_kw - reach_kw, before_kw + reach_kw)
        return clip(wanted_kw, *map(window.now, self.load_range))
