"""Each device's next change in a plan, and why, from the plan's marginal costs."""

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

EVEN_SHARE = 0.02  # a cost this near to the worth is the same, as for the unit that sets the marginal cost
STORE_VERBS = {1: "charges", -1: "discharges", 0: "rests"}


class UpcomingChange(NamedTuple):
    step: int
    what: str
    why: str


def _are_even(worth: float, other: float) -> bool:
    return abs(worth - other) <= EVEN_SHARE * abs(worth)


class Upcoming:
    def __init__(self, site: Site, plan: Plan, window: Window, now: float) -> None:
        self._site, self._plan, self._window, self._now = site, plan, window, now
        self._step = max(int(now - plan.times[0]) // window.step_s, 0)
        self._posted = flows(site, plan.fields, window)

    def table(self) -> Table:
        changes = sorted(self._changes(), key=lambda own: own.step)
        rows = [(own.what, own.why) for own in changes]
        prices = [
            f"{self._price(self._plan.marginal_cost[carrier][self._step])} for {carrier}"
            for carrier in self._site.loads
            if carrier in self._plan.marginal_cost
        ]
        note = f"One more kWh now costs {', '.join(prices)}." if prices else ""
        steady = [("No start or stop", "Every device goes on as it is until the plan ends.")]
        return Table("", ["What", "Why"], rows or steady, note, text_columns=2)

    def _time(self, step: int) -> str:
        today, then = (
            datetime.fromtimestamp(int(own), self._site.zone) for own in (self._now, self._plan.times[step])
        )
        return then.strftime("%H:%M" if then.date() == today.date() else "%a %H:%M")

    def _price(self, per_kwh: float) -> str:
        return f"{number(per_kwh, 3)}\N{NO-BREAK SPACE}{self._site.currency}"

    def _next_change(self, modes: Array) -> int | None:
        later = np.flatnonzero(modes[self._step :] != modes[self._step])
        return self._step + int(later[0]) if len(later) else None

    def _changes(self) -> Iterator[UpcomingChange]:
        for name, device in self._site.devices.items():
            fields = self._plan.devices[name]
            if device.dispatchable:
                runs = device.works(fields)
                if step := self._next_change(runs):
                    why = self._order(name, step) or self._units_reason(name, step, bool(runs[step]))
                    yield UpcomingChange(
                        step, f"{name} {'starts' if runs[step] else 'stops'} {self._time(step)}", why
                    )
                elif runs[self._step] and device.switches:
                    is_held = device.held(True, self._window)[self._step]
                    why = "It is held on." if is_held else self._units_reason(name, self._step, True, "now")
                    yield UpcomingChange(len(runs), f"{name} runs throughout", why)
            elif storage := device.storage:
                net_kw = fields["charge_kw"] - fields["discharge_kw"]
                modes = np.sign(net_kw) * (np.abs(net_kw) > NEGLIGIBLE)
                if step := self._next_change(modes):
                    why = self._order(name, step) or self._stores_reason(name, storage.carrier, step, modes)
                    yield UpcomingChange(
                        step, f"{name} {STORE_VERBS[int(modes[step])]} {self._time(step)}", why
                    )

    def _order(self, name: str, step: int) -> str:
        """What leaves the plan no choice."""
        device, own = self._site.devices[name], self._window.of(name)
        causes = {
            "Its hold": device.held(True, own) | device.held(False, own),
            "The pause after it did not follow": device.stuck_steps(own),
            "Its outage": ~device.usable(own),
        }
        for cause, applies in causes.items():
            if applies[step] != applies[step - 1]:
                return f"{cause} {'begins' if applies[step] else 'ends'} then."
        return ""

    def _units_reason(self, name: str, step: int, starts: bool, when: str = "then") -> str:
        """What its main output is worth, against what it costs. A stop is judged by the load before."""
        marginal, running = self._plan.marginal_cost, step if starts else step - 1
        rates = {account: own[name][running] for account, own in self._posted.items() if name in own}
        made = [carrier for carrier in self._site.carriers if rates.get(carrier, 0) > NEGLIGIBLE]
        if not made or not marginal.keys() >= {*self._site.carriers}:
            return "The plan is cheaper so."
        main = "electricity" if "electricity" in made else made[0]
        cost = sum(rate for account, rate in rates.items() if account.startswith("cost."))
        cost += rates.get(EMITTED_KG, 0) * marginal["carbon_per_t"][step] / KG_PER_T
        cost -= sum(rates.get(own, 0) * marginal[own][step] for own in self._site.carriers if own != main)
        worth, cost = marginal[main][step], cost / rates[main]
        if _are_even(worth, cost):
            who = (
                f"It is {when} the cheapest source of more {main}"
                if starts
                else f"Others then give {main} as cheaply"
            )
            return f"{who}, at {self._price(worth)} a kWh."
        credit = "".join(f", net of its {own}" for own in made if own != main)
        said = f"A kWh of {main} is {when} worth {self._price(worth)}, "
        said += f"and it makes one for about {self._price(cost)}{credit}."
        is_for_the_price = (worth > cost) == starts
        return (
            said if is_for_the_price else f"{said} So it is the load or a limit that decides, not this price."
        )

    def _stores_reason(self, name: str, carrier: str, step: int, modes: Array) -> str:
        if not modes[step] or carrier not in self._plan.marginal_cost:
            return f"It is then {self._plan.devices[name]['soc'][step - 1]:.0%} full."
        worth = self._plan.marginal_cost[carrier]
        said = f"A kWh of {carrier} is then worth {self._price(worth[step])}"
        opposite = np.flatnonzero(modes == -modes[step])
        if not len(opposite := opposite[opposite >= self._step]):
            return f"{said}, against {self._price(worth.mean())} on the plan's average."
        other = int(opposite[np.argmax(modes[step] * worth[opposite])])
        verb = STORE_VERBS[int(modes[other])]
        if _are_even(worth[step], worth[other]):
            return f"{said}, as at {self._time(other)}, when it {verb}. It evens the cost out."
        return f"{said}, against {self._price(worth[other])} at {self._time(other)}, when it {verb}."
