"""The last good plan as the journal keeps it, and whether it can still be followed."""

from typing import Self

from pydantic import BaseModel, ConfigDict

from daemon.settings import Settings
from ies_model.core.base import NEGLIGIBLE
from ies_model.core.calendar import iso
from ies_model.core.window import Window
from ies_model.operation import Step, step_of
from ies_model.plan import Plan
from ies_model.repair import broken_rules
from ies_model.state import DeviceState, State


class PlanMisfitError(Exception):
    """The last good plan cannot be followed."""


class Schedule(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="constants")

    start: int
    step_s: int
    elapsed_s: int = 0
    made_at: int
    state: State
    fields: dict[str, dict[str, list[float]]]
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
            fields={name: {key: own[key].tolist() for key in own} for name, own in plan.fields.items()},
            rates=(
                plan.carbon.net_kg / hours,
                float((certificates["earned"] - certificates["owed"]).sum()) / hours,
            ),
        )

    @property
    def steps(self) -> int:
        return len(next(iter(next(iter(self.fields.values())).values())))

    def _suits(self, settings: Settings) -> bool:
        """False once the site file has changed its step, devices or fields."""
        fields = {name: set(component.fields) for name, component in settings.components.items()}
        return self.step_s == settings.horizon.step_s and fields == {
            name: set(own) for name, own in self.fields.items()
        }

    def _expected(self, name: str, index: int, elapsed_s: int) -> tuple[bool, float]:
        """Whether a device was to be on at a moment of a step, and how full."""
        own, before = self.fields[name], self.state.devices.get(name, DeviceState())
        from_s = 0 if index else self.elapsed_s
        done = max(elapsed_s - from_s, 0) / (self.step_s - from_s)
        on = [before.on, *own.get("on", [0] * self.steps)][index + (done > 0)]
        opening, closing = [before.soc or 0, *own.get("soc", [0] * self.steps)][index : index + 2]
        return on > 0.5, opening + done * (closing - opening)

    def step_for(self, settings: Settings, window: Window) -> Step:
        """Its step for now, if the plant is where it expected and can still do what it says."""
        index = (int(window.times[0]) - self.start) // self.step_s
        if not self._suits(settings) or not 0 <= index < self.steps:
            raise PlanMisfitError(f"the plan of {iso(self.made_at)} does not cover this step")
        step = step_of(self.fields, index)
        for name, device in settings.devices.items():
            own, (on, soc) = window.of(name), self._expected(name, index, window.elapsed_s)
            able = device.follow(step[name], own)
            bound = {key: kw for key, kw in able.items() if key in device.commanded_fields}
            bound |= {key: kw[0] for key, kw in device.pinned(own).items()}
            if not device.usable(own)[0]:
                bound = dict.fromkeys(device.metered_fields, 0.0)
            if (
                ("on" in device.state_fields and own.device_state.on != on)
                or abs((own.device_state.soc or 0) - soc) > settings.inputs.soc_tolerance
                or any(abs(value - step[name][key]) > NEGLIGIBLE for key, value in bound.items())
            ):
                raise PlanMisfitError(f"{name} no longer fits the plan of {iso(self.made_at)}")
            # Only the level moves: a flow that followed a newer forecast would leave the step unbalanced.
            if "soc" in able:
                step[name]["soc"] = able["soc"]
        for key in broken_rules(settings, step, window):
            raise PlanMisfitError(f"the plan of {iso(self.made_at)} would break {key}")
        return step
