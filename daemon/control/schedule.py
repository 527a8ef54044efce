"""The last good plan as the journal keeps it, and whether it can still be followed."""

from typing import Self

from pydantic import BaseModel, ConfigDict

from daemon.settings import Settings
from ies_model.core.base import NEGLIGIBLE
from ies_model.core.calendar import iso
from ies_model.core.window import Window
from ies_model.operation import Step, rule_based_step, step_of
from ies_model.plan import Plan
from ies_model.repair import broken_rules, missing_reserve_kw
from ies_model.state import DeviceState, State


class PlanMisfitError(Exception):
    """The last good plan cannot be followed."""


class Schedule(BaseModel):
    """A plan reduced to what a fallback needs. It is stored in the journal, so its field names are fixed."""

    model_config = ConfigDict(ser_json_inf_nan="constants")

    start: int
    step_s: int
    elapsed_s: int = 0
    made_at: int
    state: State  # that the plan started from
    fields: dict[str, dict[str, list[float]]]  # by device and field, a value for each step
    rates: tuple[float, float] = (0, 0)  # net kg and certificate surplus per hour

    @classmethod
    def of(cls, plan: Plan, window: Window, now: int) -> Self:
        certificates, hours = plan.accounts.certificates, float(window.hours.sum())
        return cls(
            start=int(window.times[0]),
            step_s=window.step_s,
            elapsed_s=window.elapsed_s,
            made_at=now,
            state=window.state,
            fields={
                name: {key: arrays[key].tolist() for key in arrays} for name, arrays in plan.fields.items()
            },
            rates=(
                plan.carbon.net_kg / hours,
                float((certificates["earned"] - certificates["owed"]).sum()) / hours,
            ),
        )

    @property
    def steps(self) -> int:
        columns = [values for fields in self.fields.values() for values in fields.values()]
        return len(columns[0])

    def _matches_site(self, settings: Settings) -> bool:
        """Whether the site file still has the step, devices and fields that the plan was made for."""
        site_fields = {name: set(component.fields) for name, component in settings.components.items()}
        plan_fields = {name: set(fields) for name, fields in self.fields.items()}
        return self.step_s == settings.horizon.step_s and site_fields == plan_fields

    def _expected(self, name: str, index: int, elapsed_s: int) -> tuple[bool, float]:
        """A device's planned on/off status and state of charge, `elapsed_s` into step `index`."""
        planned = self.fields[name]
        initial = self.state.devices.get(name, DeviceState())
        # Entry `index` is the value as that step begins, and the next one as it ends.
        statuses = [initial.on, *planned.get("on", [0] * self.steps)]
        socs = [initial.soc or 0, *planned.get("soc", [0] * self.steps)]
        from_s = 0 if index else self.elapsed_s
        share_done = max(elapsed_s - from_s, 0) / (self.step_s - from_s)
        on = statuses[index + 1] if share_done > 0 else statuses[index]
        return on > 0.5, socs[index] + share_done * (socs[index + 1] - socs[index])

    def step_for(self, settings: Settings, window: Window) -> Step:
        """The plan's setpoints for the window's first step.

        Raises `PlanMisfitError` unless the plant is where the plan expected it, and can still do what it
        says.
        """
        index = (int(window.times[0]) - self.start) // self.step_s
        if not self._matches_site(settings) or not 0 <= index < self.steps:
            raise PlanMisfitError(f"the plan of {iso(self.made_at)} does not cover this step")
        step = step_of(self.fields, index)
        for name, device in settings.devices.items():
            device_window = window.of(name)
            on, soc = self._expected(name, index, window.elapsed_s)
            achievable = device.follow(step[name], device_window)
            must_match = {key: kw for key, kw in achievable.items() if key in device.commanded_fields}
            must_match |= {key: kw[0] for key, kw in device.pinned(device_window).items()}
            must_match |= {key: min(step[name][key], kw[0]) for key, kw in device.caps(device_window).items()}
            if not device.usable(device_window)[0]:
                must_match = dict.fromkeys(device.metered_fields, 0.0)
            if (
                ("on" in device.state_fields and device_window.device_state.on != on)
                or abs((device_window.device_state.soc or 0) - soc) > settings.inputs.soc_tolerance
                or any(abs(value - step[name][key]) > NEGLIGIBLE for key, value in must_match.items())
            ):
                raise PlanMisfitError(f"{name} no longer fits the plan of {iso(self.made_at)}")
            # Only the SoC is updated: a flow that followed a newer forecast would unbalance the step.
            if "soc" in achievable:
                step[name]["soc"] = achievable["soc"]
        if broken := broken_rules(settings, step, window):
            raise PlanMisfitError(f"the plan of {iso(self.made_at)} would break {broken[0]}")
        if (missing_kw := missing_reserve_kw(settings, step, window)) > NEGLIGIBLE:
            by_rule_kw = missing_reserve_kw(settings, rule_based_step(settings, window), window)
            if by_rule_kw < missing_kw - NEGLIGIBLE:
                raise PlanMisfitError(f"the plan of {iso(self.made_at)} would not keep a reserve")
        return step
