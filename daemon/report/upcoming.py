"""Explains each device's next change in a plan, from the plan's marginal costs (its shadow prices)."""

from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

import numpy as np

from daemon.report.page import Table, number
from ies_model.accounts import flows
from ies_model.core.base import NEGLIGIBLE, Array
from ies_model.core.window import Window
from ies_model.devices.component import EMITTED_KG
from ies_model.markets.ladder import KG_PER_T
from ies_model.plan import Plan
from ies_model.site import Site

# A cost within this share of a value counts as equal to it, as for the unit that sets the marginal cost.
EQUAL_WITHIN = 0.02
END_SHARE = 0.25  # of a plan with storage: in this last part, it mostly works towards `soc_final`
STORAGE_VERBS = {1: "charges", -1: "discharges", 0: "rests"}


class UpcomingChange(NamedTuple):
    """What a device does next, in which step of the plan, and why."""

    step: int
    what: str
    why: str


def _are_equal(value: float, other: float) -> bool:
    return abs(value - other) <= EQUAL_WITHIN * abs(value)


class Upcoming:
    """Makes the operator's table of what comes next, from a plan and the time now."""

    def __init__(self, site: Site, plan: Plan, window: Window, now: float) -> None:
        self._site, self._plan, self._window, self._now = site, plan, window, now
        self._step = max(int(now - plan.times[0]) // window.step_s, 0)
        self._posted = flows(site, plan.fields, window)
        self._end = self._start_of_end_effects()

    def _start_of_end_effects(self) -> int:
        """The first step whose changes may exist only because the horizon ends.

        That is the plan's last part, or any charging that goes on to its very end.
        """
        steps = len(self._plan.times)
        if not self._site.storages:
            return steps
        first = steps - max(int(END_SHARE * steps), 1)
        for name in self._site.storages:
            (not_charging,) = np.nonzero(self._plan.devices[name]["charge_kw"] <= NEGLIGIBLE)
            if len(not_charging):
                first = min(first, int(not_charging[-1]) + 1)
        return first

    def table(self) -> Table:
        changes = sorted(self._changes(), key=lambda change: change.step)
        rows = [(change.what, change.why) for change in changes]
        prices = [
            f"{self._price(self._plan.marginal_cost[carrier][self._step])} for {carrier}"
            for carrier in self._site.loads
            if carrier in self._plan.marginal_cost and not self._is_short(carrier)
        ]
        note = f"One more kWh now costs {', '.join(prices)}." if prices else ""
        steady = [("No start or stop in the next hours", "")]
        return Table("", ["What", "Why"], rows or steady, note, text_columns=2)

    def _is_short(self, carrier: str) -> bool:
        """Whether a carrier's marginal cost is the penalty for unmet load at any time, and so no price."""
        return bool(self._plan.marginal_cost[carrier].max() > self._site.penalty_per_kwh / 2)

    def _time(self, step: int) -> str:
        today, then = (
            datetime.fromtimestamp(int(time), self._site.zone) for time in (self._now, self._plan.times[step])
        )
        return then.strftime("%H:%M" if then.date() == today.date() else "%a %H:%M")

    def _price(self, per_kwh: float) -> str:
        return f"{number(per_kwh, 3)}\N{NO-BREAK SPACE}{self._site.currency}"

    def _next_change(self, name: str, modes: Array) -> int | None:
        """The first step whose mode differs from the present one, unless the horizon's end may cause it."""
        later = np.flatnonzero(modes[self._step :] != modes[self._step])
        if not len(later):
            return None
        step = self._step + int(later[0])
        return step if step < self._end or self._forced_reason(name, step) else None

    def _changes(self) -> Iterator[UpcomingChange]:
        """Each unit's next start or stop, and each storage device's next change of direction."""
        for name, device in self._site.devices.items():
            fields, label = self._plan.devices[name], device.label or name
            if device.dispatchable:
                runs = device.works(fields)
                if step := self._next_change(name, runs):
                    why = self._forced_reason(name, step) or self._unit_reason(name, step, bool(runs[step]))
                    yield UpcomingChange(
                        step, f"{label} {'starts' if runs[step] else 'stops'} {self._time(step)}", why
                    )
                elif runs[self._step] and device.switches:
                    is_held = device.held(True, self._window)[self._step]
                    why = (
                        "An override holds it on."
                        if is_held
                        else self._unit_reason(name, self._step, True, "now")
                    )
                    yield UpcomingChange(len(runs), f"{label} keeps running", why)
            elif storage := device.storage:
                net_kw = fields["charge_kw"] - fields["discharge_kw"]
                modes = np.sign(net_kw) * (np.abs(net_kw) > NEGLIGIBLE)
                if step := self._next_change(name, modes):
                    why = self._forced_reason(name, step) or self._storage_reason(
                        storage.carrier, step, modes
                    )
                    yield UpcomingChange(
                        step, f"{label} {STORAGE_VERBS[int(modes[step])]} {self._time(step)}", why
                    )

    def _forced_reason(self, name: str, step: int) -> str:
        """Name the override, pause or outage that begins or ends in this step. Empty if there is none."""
        device = self._site.devices[name]
        window = self._window.of(name)
        causes = {
            "Its override": device.held(True, window) | device.held(False, window),
            "The pause after it did not follow": device.stuck_steps(window),
            "Its outage": ~device.usable(window),
        }
        for cause, applies in causes.items():
            if applies[step] != applies[step - 1]:
                return f"{cause} {'begins' if applies[step] else 'ends'} then."
        return ""

    def _unit_reason(self, name: str, step: int, starts: bool, when: str = "then") -> str:
        """Explain a start or stop by the value of the unit's main output, against its cost.

        A stop is judged by the unit's load in the step before. It is empty if prices do not explain it.
        """
        marginal = self._plan.marginal_cost
        running = step if starts else step - 1
        rates = {
            account: by_device[name][running]
            for account, by_device in self._posted.items()
            if name in by_device
        }
        made = [carrier for carrier in self._site.carriers if rates.get(carrier, 0) > NEGLIGIBLE]
        if not made or not marginal.keys() >= {*self._site.carriers} or any(map(self._is_short, made)):
            return ""
        main = "electricity" if "electricity" in made else made[0]
        cost = sum(rate for account, rate in rates.items() if account.startswith("cost."))
        cost += rates.get(EMITTED_KG, 0) * marginal["carbon_per_t"][step] / KG_PER_T
        cost -= sum(
            rates.get(carrier, 0) * marginal[carrier][step]
            for carrier in self._site.carriers
            if carrier != main
        )
        cost /= rates[main]
        value = marginal[main][step]
        if _are_equal(value, cost):
            who = (
                f"It is {when} the cheapest source of more {main}"
                if starts
                else f"Others then give {main} as cheaply"
            )
            return f"{who}, at {self._price(value)} a kWh."
        credit = "".join(f", net of its {carrier}" for carrier in made if carrier != main)
        sentence = f"A kWh of {main} is {when} worth {self._price(value)}, "
        sentence += f"and it makes one for about {self._price(cost)}{credit}."
        is_for_the_price = (value > cost) == starts
        return sentence if is_for_the_price else ""

    def _storage_reason(self, carrier: str, step: int, modes: Array) -> str:
        """Explain a charge or discharge by the carrier's value then, against that when it does the opposite.

        `modes` has a key of `STORAGE_VERBS` for each step. It is empty if prices do not explain it.
        """
        if not modes[step] or carrier not in self._plan.marginal_cost or self._is_short(carrier):
            return ""
        value = self._plan.marginal_cost[carrier]
        sentence = f"A kWh of {carrier} is then worth {self._price(value[step])}"
        opposite = np.flatnonzero(modes == -modes[step])
        opposite = opposite[opposite >= self._step]
        if not len(opposite):
            if _are_equal(value[step], value.mean()):
                return ""
            return f"{sentence}, against {self._price(value.mean())} on the plan's average."
        other = int(opposite[np.argmax(modes[step] * value[opposite])])
        verb = STORAGE_VERBS[int(modes[other])]
        if _are_equal(value[step], value[other]):
            return ""
        return f"{sentence}, against {self._price(value[other])} at {self._time(other)}, when it {verb}."
