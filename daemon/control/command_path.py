"""The way from a decision to the plant: real-time control, the safety gate, the links, and their receipts."""

import math
from itertools import product

from daemon.control.balancing.loop import CarrierLoop
from daemon.control.balancing.member import Member, net_kw
from daemon.control.balancing.meter import read_flows
from daemon.control.outcome import Outcome
from daemon.control.outlet import Outlet
from daemon.control.points import expired_setpoint_points
from daemon.database.base import Database, DatabaseError, Points
from daemon.inputs.commands import Commands, given
from daemon.inputs.estimator import Estimate
from daemon.inputs.observation import Observation
from daemon.links.base import Setpoint
from daemon.links.ports import Ports
from daemon.links.process_image import ProcessImage
from daemon.links.recorder import Recorder
from daemon.links.site import Links
from daemon.settings import Settings
from ies_model.devices.energy_storage import EnergyStorage
from ies_model.events import Code, Event
from ies_model.operation import Step
from ies_model.planning.held_back import FreeRange, free_ranges

LAPSE_S = 60  # a power that balancing has set is valid this long, so that it ends if the service does
OVERRIDE_WITHIN_S = 30


def balanced_by_service(settings: Settings) -> dict[str, EnergyStorage]:
    """The storage devices that iesd balances itself, as opposed to the plant's own controller."""
    storages = settings.balancing_storages
    return {name: storage for name, storage in storages.items() if storage.regulation == "iesd"}


def guarded_storages(settings: Settings) -> dict[str, list[str]]:
    """By supply, the storage devices that get a plain power and so can push it past a limit."""
    by_supply: dict[str, list[str]] = {}
    for name, storage in settings.storages.items():
        supplies = settings.supplies(storage.carrier)
        if len(supplies) == 1 and storage.regulation != "plant" and not settings.advisory:
            by_supply.setdefault(next(iter(supplies)), []).append(name)
    return by_supply


class CommandPath(Outlet):
    """Issues every setpoint of a site, and knows which of them are in force at the plant.

    Nothing in `issue` waits for a link or the database, so a cycle and a correction never hold each other up.
    """

    def __init__(self, links: Links, image: ProcessImage, recorder: Recorder, ports: Ports) -> None:
        super().__init__(ports.runtime)
        self._settings, self.links, self._image, self._recorder = links.settings, links, image, recorder
        self._ports, self._runtime = ports, ports.runtime
        self._database: Database | None = None  # for meters that no link polls; a cycle must not hold it up
        self._watching = ports.runtime.lock()
        self._is_continuous = False
        self._loops: list[CarrierLoop] = []
        self._outcome: Outcome | None = None
        self._commands: Step = {}  # of that outcome
        self._planned: dict[str, Points] = {}  # those as points
        self._issued: dict[str, Points] = {}  # each device's last setpoint
        self._issued_at: dict[str, float] = {}
        self._can_read = True
        self._watched_at = -math.inf
        self._overrides_since: dict[tuple[str, bool], float] = {}
        self._is_releasing = False

    def close_the_loops(self, earlier: Commands, before: "CommandPath | None" = None) -> None:
        """Start real-time control. A single cycle has none, since nothing would follow up its corrections."""
        if self._is_continuous:
            return
        self._is_continuous = True
        now = int(self._runtime.now())
        delivered_kw = {name: net_kw(earlier.in_force(name, now)) for name in self._settings.storages}
        if before:
            delivered_kw |= {member.name: member.delivered_kw for member in before._members}
        self._loops = [
            CarrierLoop(
                self._settings,
                supply,
                [Member(name, self._settings.storages[name], delivered_kw[name]) for name in names],
            )
            for supply, names in guarded_storages(self._settings).items()
        ]
        for loop, earlier_loop in product(self._loops, before._loops if before else []):
            if loop.meter.name == earlier_loop.meter.name:
                loop.inherit_trust(earlier_loop)
        if self._outcome:
            self._adopt(self._outcome)
            for member in self._members:
                member.sent_kw = member.planned_kw

    @property
    def _members(self) -> list[Member]:
        return [member for loop in self._loops for member in loop.members]

    def start(self) -> None:
        self.links.start_writing()

    # --- A new decision

    def gated(self, outcome: Outcome, setpoints: list[Points]) -> list[Points]:
        self._outcome, self._commands = outcome, given(outcome.decision.step)
        self._planned = {points.tags["device"]: points for points in setpoints}
        self._adopt(outcome)
        gated = dict(self._planned)
        for loop in self._loops if setpoints else ():
            loop.powers_kw(is_new_plan=True)
            gated |= {member.name: self._points(member) for member in loop.members if member.is_commanded}
        return list(gated.values())

    def _adopt(self, outcome: Outcome) -> None:
        free = free_ranges(outcome.site, outcome.decision.expected, outcome.window)
        for loop in self._loops:
            loop.adopt(outcome.window)
            for member in loop.members:
                member.adopt(
                    self._commands[member.name],
                    outcome.window.of(member.name),
                    free.get(member.name, FreeRange()),
                )
                if not member.is_commanded:
                    member.sent_kw = 0.0
        self.take_estimate(outcome.plant, outcome.now)

    def issue(self, setpoints: list[Points], *, is_in_outbox: bool = False) -> None:
        now = self._runtime.now()
        self._issued = self._issued | {points.tags["device"]: points for points in setpoints}
        self._issued_at |= {points.tags["device"]: now for points in setpoints}
        self.links.publish(setpoints, is_in_outbox=is_in_outbox)

    def finish(self, *, is_stored: bool) -> list[Event]:
        if is_stored:  # a correction may have overtaken the outbox
            self.links.database.rewrite()
        self.links.wait()
        return self.troubles

    @property
    def troubles(self) -> list[Event]:
        return [*self.links.troubles, *filter(None, [self._recorder.trouble])]

    def _points(self, member: Member) -> Points:
        """The step's setpoint with the power that the loop has set."""
        planned = self._planned[member.name]
        if member.sent_kw == member.planned_kw:
            return planned
        changes = {"charge_kw": max(0.0, -member.sent_kw), "discharge_kw": max(0.0, member.sent_kw)}
        if self._lapses(member):
            changes["valid_until"] = min(
                float(planned.fields["valid_until"][0]), int(self._runtime.now()) + LAPSE_S
            )
        return planned._replace(fields={**planned.fields, **{key: [value] for key, value in changes.items()}})

    @staticmethod
    def _lapses(member: Member) -> bool:
        return member.storage.regulation == "iesd" and member.sent_kw != member.planned_kw

    # --- Between decisions

    def take_estimate(self, estimate: Estimate, at: float) -> None:
        for loop in self._loops:
            supply = estimate.devices.get(loop.meter.name)
            loop.note_service(not supply or supply.in_service)
        for member in self._members:
            state = estimate.devices.get(member.name)
            member.set_soc(state.soc if state else None, at)

    def watch(self) -> None:
        """Read the meters and the receipts. It is skipped while another call waits for the database."""
        if not self._loops or not self._watching.acquire(blocking=False):
            return
        try:
            observation = self._read([key for loop in self._loops for key in loop.wanted_readings])
            with self.issuing:
                self._observe(observation, self._runtime.now())
        finally:
            self._watching.release()

    def _observe(self, observation: Observation, now: float) -> None:
        is_clock_set_back, self._watched_at = now < self._watched_at, now
        for member in self._members:
            member.follow_delivery(self.links, now)
        for loop in self._loops:
            if is_clock_set_back:
                loop.forget_readings()
            loop.observe(observation, now)

    def _read(self, keys: list[tuple[str, str]]) -> Observation:
        now = int(self._runtime.now())
        self._can_read = not self.links.database.troubles  # it never waits for one that is known to be down
        try:
            if self._can_read:
                self._database = self._database or self._ports.database(self._settings)
                return read_flows(self._settings, self._image.over(self._database), keys, now)
        except DatabaseError:
            self._can_read = False
        return read_flows(self._settings, self._image.over(None), keys, now)

    def correct(self) -> None:
        """Make one pass of real-time control."""
        self.watch()
        with self.issuing:
            outcome, now = self._outcome, self._runtime.now()
            if not (
                outcome and self._planned and outcome.start <= now < outcome.start + outcome.window.step_s
            ):
                return
            changed = []
            for loop in self._loops:
                before_kw = {member.name: member.sent_kw for member in loop.members}
                loop.powers_kw()
                for member in loop.members:
                    is_due = (
                        self._lapses(member) and not 0 <= now - self._issued_at[member.name] < LAPSE_S / 2
                    )
                    if member.is_commanded and (member.sent_kw != before_kw[member.name] or is_due):
                        changed.append(self._points(member)._replace(replaces=False))
            self.issue(changed)

    def withdraw(self) -> None:
        """Stop commanding the plant."""
        with self.issuing:
            self._outcome, self._planned, self._issued, self._loops = None, {}, {}, []
            self._is_continuous = self._is_releasing = False
        self.links.stop_writing()

    def release(self, handed_over_at: float) -> list[Points]:
        """Begin to leave the plant to local control, unless that has begun. Return points for the outbox.

        It does not rely on what this process has issued, since an earlier one may have commanded the plant.
        """
        if self._is_releasing:
            return []
        self._is_releasing, now = True, self._runtime.now()
        expired = expired_setpoint_points(self._settings, now, min(handed_over_at, now))
        self.links.release(expired)
        return expired

    def close(self) -> None:
        self.links.close()
        if self._database and self._watching.acquire(blocking=False):
            self._database.close()

    # --- What has reached the plant

    def valid_setpoints(self) -> dict[str, Points]:
        """Each device's last setpoint, if it is still valid."""
        now = self._runtime.now()
        return {name: points for name, points in self._issued.items() if Setpoint.of(points).is_valid_at(now)}

    def _delivered(self, name: str) -> dict[str, float]:
        receipt = self.links.receipt(name)
        return receipt.setpoint.fields if receipt and self.links.is_delivering(name) else {}

    def wrong_meters(self) -> list[str]:
        return [loop.meter.name for loop in self._loops if loop.is_meter_suspect]

    def left_to_watchdogs(self) -> set[str]:
        if not self._is_continuous:  # single cycles suit only a plant that keeps its setpoints
            return set()
        return {name for link in self._settings.buses.values() for name in link.write}

    def not_in_force(self) -> set[str] | None:
        if not (self._planned and self.links.reaches_plant):
            return None
        return {
            name
            for name, device in self._settings.devices.items()
            for delivered in [self._delivered(name)]
            if any(
                delivered.get(field) != self._commands[name].get(field) for field in device.commanded_fields
            )
        }

    def events(self, overrides: dict[str, bool]) -> list[Event]:
        """What is wrong on the way. `overrides` says which devices an operator holds on or off now."""
        can_read = self._can_read and not any(link.troubles for link in self.links.buses.values())
        events = self.troubles + [event for loop in self._loops for event in loop.events(can_read=can_read)]
        now = self._runtime.monotonic()
        self._overrides_since = {key: self._overrides_since.get(key, now) for key in overrides.items()}
        for (name, is_on), since in self._overrides_since.items():
            device = self._settings.devices.get(name)
            delivered, fields = self._delivered(name), device.working_fields if device else ()
            has_arrived = all(delivered.get(field) == float(is_on) for field in fields)
            if not has_arrived and now - since > OVERRIDE_WITHIN_S and self.links.reaches_plant:
                text = f"{name} is held {'on' if is_on else 'off'}, but that setpoint has not reached it"
                events.append(Event(Code.HOLD_MISSED, text, name))
        return events

    def hand_over_events(self, waited_s: float) -> list[Event]:
        """What a hand-over to local control has not reached after this long. A single cycle cannot wait."""
        if self._is_continuous and waited_s <= OVERRIDE_WITHIN_S:
            return []
        if not self._is_releasing:
            return [Event(Code.HAND_OVER_MISSED, "it waits for a cycle that is still running")]
        return [
            Event(Code.HAND_OVER_MISSED, f"{name} may still hold iesd's commands for {', '.join(keys)}", name)
            for name, link in self.links.buses.items()
            if (keys := link.unreleased)
        ]
