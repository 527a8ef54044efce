"""The feedback loop of one carrier: from its supply's meter to the power of each storage device.

It moves only when its last move has been delivered and the meter has had time to show it. A power that did
not arrive never counts as given, and a meter that does not respond is not answered again. That is its
anti-windup. Its estimate of the net load outlasts each plan, so the hand-over between plans is bumpless.
"""

import math
from collections import deque

from daemon.control.balancing.billed_mean import BilledMean, billed_intervals_s
from daemon.control.balancing.member import Member
from daemon.control.balancing.meter import ExchangeMeter, MeterReading
from daemon.control.balancing.meter_check import MeterTrust, Move
from daemon.control.balancing.sharing import shared_powers_kw
from daemon.control.gate import Room, checked_powers
from daemon.inputs.observation import Observation
from daemon.settings import Settings
from ies_model.core.window import Window
from ies_model.devices.balancing import ExchangeLimits, Stock
from ies_model.devices.energy_storage import FLOWS
from ies_model.events import Code, Event

STALE_S = 30  # a reading is stale at this age, on top of the meter's delay
SLOW_STALE_S = 90  # the same where the loop only guards the limits
WORST_CASE_S = 180  # such a loop goes by the worst net load of this long, so that no meter can make it hunt
TEST_SHARE = 0.05  # of the largest rating: a smaller move is too small to test a meter by
TEST_NOISE = 5  # and so is one within this many times the meter's noise
STANDS_STILL_S = 100  # a meter that does so while a device is off its plan gets a nudge
SATURATED_S = 120  # at full power, it probes the meter this often
PROBE_AFTER_S = (30, 200)  # for a suspect meter: if its reading has jumped, and in any case
IMPORT_MARGIN = 1.5  # in dead bands: what it keeps importing where an import of zero hides an export


class CarrierLoop:
    """Works out the powers of the storage devices behind one supply's meter."""

    def __init__(self, settings: Settings, supply: str, members: list[Member]) -> None:
        self._settings, self.members = settings, members
        self._supply = settings.connections[supply]
        self._delay_s = settings.supervision.meter_delay_s
        self.balances = any(member.storage.regulation == "iesd" for member in members)
        rating_kw = max(member.storage.device.rating_kw for member in members)
        self._dead_band_kw, self._test_kw = (
            settings.supervision.dead_band_share * rating_kw,
            TEST_SHARE * rating_kw,
        )
        devices = settings.devices.values()
        self._has_renewables = any(
            d.weather_driven and d.weather_driven.carrier == self._supply.carrier for d in devices
        )
        self._can_generate = self._has_renewables or any(
            device.most_given_kw(self._supply.carrier)
            or (device.storage and device.storage.regulation == "plant")
            for device in devices
            if not device.connection
        )
        claims = settings.held_reserves.claims
        holders = dict.fromkeys(claim.device for claim in claims if claim.carrier == self._supply.carrier)
        self.is_islanded = False  # the supply is out, so the plant balances itself
        self.meter, self._trust = ExchangeMeter(settings, supply, holders), MeterTrust(supply, self._delay_s)
        self._billed = BilledMean()
        self._window: Window | None = None
        self._import_max_kw = self._export_max_kw = math.inf
        self._intervals_s: list[int] = []
        self._net_loads: deque[tuple[int, float]] = deque()  # each estimate's time and value
        self._move: Move | None = None  # that the meter has yet to show
        self._forced_kw: dict[str, float] | None = None  # the powers that undo a move
        self._probed_at = self._watched_since = math.nan
        self._now = 0.0
        self._is_settled = self._has_nudged = self._is_implausible = False

    def inherit_trust(self, earlier: "CarrierLoop") -> None:
        """A reload must not clear a suspicion."""
        self._trust, self._now = earlier._trust, earlier._now
        self._trust.delay_s = self._delay_s

    def adopt(self, window: Window) -> None:
        """Take the supply's limits in a new decision's step."""
        self._window = view = window.of(self.meter.name)
        limits_kw = self._supply.import_limit_kw(view)[0], self._supply.export_limit_kw(view)[0]
        self._import_max_kw, self._export_max_kw = (
            math.inf if math.isnan(kw) else float(kw) for kw in limits_kw
        )
        self._intervals_s = billed_intervals_s(self._supply, view)
        self._forget_net_loads(WORST_CASE_S / 3)  # the new plan may answer a change of the load

    def note_service(self, in_service: bool) -> None:
        """Take the supply's latest report. An outage that the decision knows of counts too."""
        is_planned_out = self._window is not None and not self._supply.device.usable(self._window)[0]
        self.is_islanded = is_planned_out or not in_service
        if self.is_islanded:
            self._net_loads.clear()

    def _forget_net_loads(self, older_than_s: float) -> None:
        while self._net_loads and self._net_loads[0][0] < self._net_loads[-1][0] - older_than_s:
            self._net_loads.popleft()

    # --- From the meter to the net load

    @property
    def wanted_readings(self) -> list[tuple[str, str]]:
        """The supply's meter and, while a move is being tested, the devices' own."""
        if not self._move:
            return self.meter.keys
        return [*self.meter.keys, *((member.name, field) for member in self.members for field in FLOWS)]

    def forget_readings(self) -> None:
        """After the clock was set back, their times mean nothing."""
        self.meter.readings.clear()
        self._net_loads.clear()
        self._billed, self._move = BilledMean(), None

    def observe(self, observation: Observation, now: float) -> None:
        """Take new readings, judge the last move by them, and estimate the net load if it has shown."""
        readings = self.meter.update(observation)
        if not self._watched_since <= now:
            self._watched_since = self._probed_at = now
        self._now = now
        if self.is_islanded:
            self._net_loads.clear()
            self._move = self._forced_kw = None
            self._is_settled, self._watched_since = True, now
            return
        is_blind = self.meter.may_hide_activation  # the readings then serve only the safety gate
        if not self._trust.is_suspect(now) and not is_blind:
            for reading in readings:
                self._billed.add(reading)
        delivered_at = max(member.delivered_at for member in self.members)
        self._is_settled = (
            self._is_fresh
            and self.meter.readings[-1].time >= delivered_at + self._delay_s
            and not any(member.is_on_its_way for member in self.members)
        )
        if is_blind or not self._is_fresh or not all(member.is_reachable for member in self.members):
            self._move = self._forced_kw = None
        if self._is_settled and self._move:
            self._is_settled = self._judge(self._move, delivered_at, observation)
        if self._is_settled and not self._forced_kw:
            self._estimate_net_load(self.meter.readings[-1])

    @property
    def _is_fresh(self) -> bool:
        stale_s = STALE_S + self._delay_s if self.balances else SLOW_STALE_S
        return bool(self.meter.readings) and self._now - self.meter.readings[-1].time <= stale_s

    def _total_kw(self, setpoints_kw: dict[str, float]) -> float:
        return sum(member.within_caps(setpoints_kw[member.name], self._now) for member in self.members)

    def _estimate_net_load(self, reading: MeterReading) -> None:
        net_load_kw = reading.net_kw + self._total_kw(
            {member.name: member.delivered_kw for member in self.members}
        )
        self._net_loads.append((reading.time, net_load_kw))
        self._forget_net_loads(WORST_CASE_S)
        may_export = self._can_generate or self.meter.may_hide_activation
        if self.balances and not may_export and max(reading.net_kw, net_load_kw) < -self._test_kw:
            self._trust.suspect("shows an export that nothing on the site makes", self._now, is_useless=True)
            self._probed_at = self._now - PROBE_AFTER_S[1]  # a probe is due as soon as that ends
            self._is_implausible = True
        else:
            self._is_implausible = False

    def _hides_export(self, reading: MeterReading) -> bool:
        """Whether a reading means "this or less": with no export meter, or if renewables hold the limit."""
        if not reading.has_export:
            return reading.net_kw <= self._dead_band_kw / 2
        return self._has_renewables and abs(reading.net_kw + self._export_max_kw) <= self._dead_band_kw / 2

    def _judge(self, move: Move, delivered_at: float, observation: Observation) -> bool:
        """Test the meter by a move. Return whether that is over."""
        now, readings = self._now, self.meter.since(move.before.time)
        if not self._is_testable(move.size_kw):
            return True  # the next move adds to it, if it goes the same way
        if self._hides_export(move.before) or self._hides_export(readings[-1]):
            self._move = None
            return True
        if (response := move.response(readings, delivered_at, self._delay_s)) is None:
            return False
        self._move = None
        if response.is_sound:
            self._trust.passed(response, move, now)
        if response.is_sound or math.isnan(response.ratio):
            return True
        moved = [member for member in self.members if member.delivered_kw != move.before_kw[member.name]]
        powers_kw = {
            member: member.measured_kw(self._settings, observation, delivered_at + self._delay_s)
            for member in moved
        }
        weak = {
            member: kw
            for member, kw in powers_kw.items()
            if kw is not None and abs(kw - member.delivered_kw) > abs(move.size_kw) / 3
        }
        if weak and 0 <= round(response.ratio, 1) < 1:  # both meters say that a device did not follow
            for member, kw in weak.items():
                member.cap(kw, now)
            return True
        self._trust.failed(response, move, now)
        self._probed_at = now
        if not move.is_undo and not self._trust.is_suspect(now):
            self._forced_kw = move.before_kw
        return True

    def _is_testable(self, size_kw: float) -> bool:
        return abs(size_kw) >= 0.999 * self._test_kw and abs(size_kw) >= TEST_NOISE * self.meter.noise_kw

    # --- From the net load to the powers

    def powers_kw(self, *, is_new_plan: bool = False) -> dict[str, float]:
        """What each device is to do now, as passed by the safety gate. They count as sent."""
        sent_kw = {member.name: member.sent_kw for member in self.members}
        is_undo = bool(self._forced_kw) and not is_new_plan
        if self._forced_kw and is_undo:
            wanted_kw, room = self._forced_kw, Room()
        elif is_new_plan or self._is_settled or not self._is_fresh:
            wanted_kw, room = self._wanted_kw(is_new_plan), self._room()
        else:
            wanted_kw, room = sent_kw, Room()
        self._forced_kw = None
        socs = {member.name: member.soc_state for member in self.members}
        powers_kw = checked_powers(wanted_kw, room, socs)
        if not is_new_plan and self._is_within_dead_band(powers_kw):
            powers_kw = sent_kw
        if is_new_plan or self.meter.may_hide_activation:
            self._move = None
        elif self.balances and not self.is_islanded and (self._is_settled or is_undo):
            self._note_move(powers_kw, sent_kw, is_undo=is_undo)
        for member in self.members:
            member.sent_kw = powers_kw[member.name]
        self._is_settled &= powers_kw == sent_kw
        return powers_kw

    def _is_within_dead_band(self, powers_kw: dict[str, float]) -> bool:
        """A return to the plan or to rest is issued however small it is, and so is a nudge."""
        for member in self.members:
            power_kw = powers_kw[member.name]
            is_a_return = power_kw != member.sent_kw and power_kw in (member.base_kw(self._now), 0)
            if is_a_return or abs(power_kw - member.sent_kw) > self._dead_band_kw:
                return False
        return not self._has_nudged

    def _note_move(self, powers_kw: dict[str, float], sent_kw: dict[str, float], *, is_undo: bool) -> None:
        size_kw = self._total_kw(powers_kw) - self._total_kw(sent_kw)
        if self._move and self._move.size_kw * size_kw > 0 and not self._is_testable(size_kw):
            self._move.size_kw += size_kw
        else:
            self._move = Move(self.meter.readings[-1], sent_kw, size_kw, is_undo) if size_kw else None

    def _room(self) -> Room:
        if not (self._net_loads and self._is_fresh) or (self.is_meter_suspect and self._trust.is_useless):
            return Room()
        net_loads_kw = [kw for _, kw in self._net_loads]
        if self.balances and not self._trust.is_suspect(self._now):
            net_loads_kw = net_loads_kw[-1:]
        # A grid limit is real, so here an activation counts against the room.
        activated_kw = self.meter.activated_kw
        highest_kw, lowest_kw = (
            max(net_loads_kw) - min(activated_kw, 0),
            min(net_loads_kw) - max(activated_kw, 0),
        )
        return Room(self._import_max_kw - highest_kw, lowest_kw + self._export_max_kw)

    def _wanted_kw(self, is_new_plan: bool) -> dict[str, float]:
        now, had_nudged, self._has_nudged = self._now, self._has_nudged, False
        base_kw = {member.name: member.base_kw(now) for member in self.members}
        if not (self.balances and self._is_fresh and self._net_loads) or self.meter.may_hide_activation:
            return base_kw
        if self._trust.is_suspect(now):
            is_probe_due = self._may_have_recovered() and not is_new_plan
            return self._probing(base_kw, self._probe_kw) if is_probe_due else base_kw
        reading, net_load_kw = self.meter.readings[-1], self._net_loads[-1][1]
        balancers = {
            member.name: (self._adjusted(limits, reading), member.stock(self._delay_s + STALE_S))
            for member in self.members
            if (limits := member.limits(now))
        }
        if self._hides_export(reading) and reading.net_kw > -self._dead_band_kw:
            net_load_kw = self._net_load_behind_zero_kw(net_load_kw, sum(base_kw.values()))
        wanted_kw = shared_powers_kw(base_kw, balancers, net_load_kw)
        is_off_plan = abs(sum(wanted_kw.values()) - sum(base_kw.values())) > self._test_kw
        is_untested = now - max(self._trust.passed_at, self._probed_at) >= SATURATED_S and not is_new_plan
        if is_off_plan and is_untested and self._is_saturated(wanted_kw, balancers):
            return self._probing(wanted_kw, self._probe_kw)
        stands_still = now - self.meter.changed_at >= STANDS_STILL_S
        is_nudge_due = now - self._probed_at >= STANDS_STILL_S and not is_new_plan
        if is_off_plan and stands_still and (is_nudge_due or had_nudged):
            # A nudge is enough to show that a meter is alive. If it does not, a probe tests the meter.
            self._has_nudged = not had_nudged
            return self._probing(
                wanted_kw, self._probe_kw + self._dead_band_kw if had_nudged else self._dead_band_kw
            )
        return wanted_kw

    def _is_saturated(
        self, powers_kw: dict[str, float], balancers: dict[str, tuple[ExchangeLimits, Stock]]
    ) -> bool:
        """Whether all balancers are at full power. They then make no move that would test the meter."""
        return all(
            powers_kw[name] in (limits.discharge_limit_kw, -limits.charge_limit_kw)
            for name, (limits, _) in balancers.items()
        )

    def _may_have_recovered(self) -> bool:
        """Whether a suspect meter is worth a probe. One that has not changed since the last test is not."""
        if self.meter.changed_at <= self._probed_at or self._is_implausible:
            self._trust.keep_suspecting(self._now)
            return False
        waited_s = self._now - self._probed_at
        net_loads_kw = [kw for time, kw in self._net_loads if time >= self._probed_at + PROBE_AFTER_S[0] / 2]
        has_jumped = max(net_loads_kw, default=0) - min(net_loads_kw, default=0) > self._test_kw
        return waited_s >= PROBE_AFTER_S[0 if has_jumped else 1]

    @property
    def _probe_kw(self) -> float:
        return max(self._test_kw, min(1.1 * TEST_NOISE * self.meter.noise_kw, 2 * self._test_kw))

    def _adjusted(self, limits: ExchangeLimits, reading: MeterReading) -> ExchangeLimits:
        assert self._window
        limits = self._billed.adjusted(
            limits, self._intervals_s, self._window, self._import_max_kw, self._now
        )
        if reading.has_export and not (self._has_renewables and self._export_max_kw == 0):
            return limits
        margin_kw = IMPORT_MARGIN * self._dead_band_kw
        return limits._replace(exchange_max_kw=max(limits.exchange_max_kw, margin_kw))

    def _net_load_behind_zero_kw(self, net_load_kw: float, planned_kw: float) -> float:
        """An import of zero may hide any export. So return towards the plan: a little, then all the way."""
        had_import = any(
            not self._hides_export(reading) for reading in self.meter.since(self._now - self._delay_s - 1)
        )
        lower_kw = net_load_kw - self._test_kw if had_import else planned_kw
        return min(net_load_kw, max(lower_kw, planned_kw))

    def _probing(self, powers_kw: dict[str, float], size_kw: float) -> dict[str, float]:
        """These powers with a small move added, away from the nearer limit if a device can make it."""
        self._probed_at = now = self._now
        net_kw = self.meter.readings[-1].net_kw
        is_near_import_limit = self._import_max_kw - net_kw < net_kw + self._export_max_kw
        for move_kw in (size_kw, -size_kw) if is_near_import_limit else (-size_kw, size_kw):
            for member in sorted(self.members, key=lambda member: powers_kw[member.name] * move_kw):
                limits, kw = member.limits(now), powers_kw[member.name] + move_kw
                soc, lowest, highest, _ = member.soc_state
                if (
                    limits
                    and -limits.charge_limit_kw <= kw <= limits.discharge_limit_kw
                    and (soc > lowest + 0.01 if kw > 0 else soc < highest - 0.01)
                ):
                    return powers_kw | {member.name: kw}
        return powers_kw

    @property
    def is_meter_suspect(self) -> bool:
        return self._trust.is_suspect(self._now)

    def events(self, *, can_read: bool) -> list[Event]:
        """What is wrong with the meter or a device. Unless it `can_read`, a silent meter is not to blame."""
        events = [event for member in self.members for event in member.events(self._now)]
        if not can_read:
            self._watched_since = self._now
        if self.balances and not self._is_fresh and self._now - self._watched_since > STALE_S + self._delay_s:
            name = self.meter.name
            return [*events, Event(Code.METER_SUSPECT, f"the meter of {name} is silent", name)]
        if self.balances and self._is_fresh and can_read:
            events += self.meter.events(self._now)
        return events + self._trust.events(self._now)
