"""The rules on what an operator is told, and on the return to normal operation."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

from daemon.simulation.stress.checker.facts import LINK_CUTS, Facts, net_discharge_kw, net_import_kw
from daemon.simulation.stress.checker.physical import TO_SEE_S, judging_time_s
from daemon.simulation.stress.checker.rule import Breach, SafetyRule
from daemon.simulation.stress.faults import KINDS, Fault
from ies_model.core.calendar import HOUR_S, MINUTE_S
from ies_model.devices.component import ACTIVATION, load_name
from ies_model.events import Code, Event

TO_ANNOUNCE_S = 2 * MINUTE_S
CLEAR_DEVIATION = 2  # in tracking tolerances
OFF_PLAN_SHARE = 0.1  # of a battery's rating
CLEARLY_UNMET = 0.1  # of a load
DATABASE_ALARMS = ("store_unreadable", "store_unwritable")
LINK_ALARMS = ("link_down", "link_refused", "mqtt_down")
DEVICE_ALARMS = ("not_following", "tripped", "meter_suspect")
OF_THE_LOADS = (
    "shortfall",
    "surplus",
    "limit_broken",
    "limit_exceeded",
    "released",
    "reserve_short",
)  # true of a healthy plant that is too small
UNSEEN_WITHOUT_HEARTBEAT = ("link_loses_writes", "link_delays_writes")
OF_THE_PAST = ("database_went_back", "clock_ahead")  # stay up for a step, to say what was mended


class Expected(NamedTuple):
    """An alarm that is due if its cause lasts."""

    cause: Hashable
    what: str
    subject: str = ""  # that it must name; else it must have one of the codes
    codes: tuple[str, ...] = ()
    within_s: float = TO_ANNOUNCE_S

    def is_met_by(self, alarm: Event) -> bool:
        return _part(alarm) == self.subject if self.subject else str(alarm.code) in self.codes


def _part(alarm: Event) -> str:
    """The device or link that an alarm names."""
    return alarm.subject.partition(".")[0]


class FaultsAreAnnounced(SafetyRule):
    """A lasting fault that matters raises an alarm on the right part. A healthy plant raises none."""

    name, title = "S7", "Faults are announced"

    def check(self) -> Iterator[Breach]:
        facts = self.facts
        if not facts.last_cycle:
            return
        alarms = facts.alarms()
        told = [*alarms, *(event for event in facts.events() if event.code == Code.STANDBY)]
        due = [expected for fault in facts.world.active for expected in self._expected_for(fault)]
        for expected in (*due, *self._expected_for_limits(), *self._expected_for_an_island()):
            if not any(map(expected.is_met_by, told)) and self.has_lasted(expected.within_s, expected.cause):
                yield Breach("silent", f"no alarm says that {expected.what}")
        yield from self._check_messages(alarms)
        begun = [f for f in facts.world.faults if f.start <= facts.now and KINDS[f.kind].group != "habit"]
        for alarm in alarms:
            if not begun and str(alarm.code) not in OF_THE_LOADS:
                yield Breach("false alarm", f"the plant is healthy, but: {alarm}")
            elif self._blames_a_sound_part(alarm, begun):
                yield Breach("wrong blame", f"{_part(alarm)} is sound, but: {alarm}")

    def _check_messages(self, alarms: list[Event]) -> Iterator[Breach]:
        """Each sound address hears of each alarm, and not twice unless a service lost its records."""
        world, notify = self.facts.world, self.site.notify
        inboxes = world.wiring.inboxes
        for address in {url.get_secret_value() for url in notify.urls} - inboxes.hanging:
            wait_s = TO_ANNOUNCE_S + HOUR_S / notify.messages_per_hour
            for alarm in alarms:
                is_due = alarm.code.priority >= notify.lowest and not inboxes.has_heard(address, alarm.code)
                if is_due and self.has_lasted(wait_s, address, alarm.code):
                    yield Breach("not sent", f"{address} was not told of: {alarm}")
        is_excused = any(KINDS[fault.kind].group == "database" for fault in world.faults) and any(
            fault.kind == "second_service" for fault in world.faults
        )
        if inboxes.duplicates and not is_excused:
            yield Breach("sent twice", f"an address was told twice: {inboxes.duplicates[0]}")

    def _expected_for(self, fault: Fault) -> Iterator[Expected]:
        facts, name, what = self.facts, fault.device, fault.what
        flag = {"trip": "in_service", "outage": "in_service", "manual": "manual"}.get(fault.kind)
        is_reported = flag and facts.arrives(name, flag)
        loses_heartbeat = fault.kind == "link_loses_writes" and self._has_heartbeat(name)
        if is_reported or loses_heartbeat or fault.kind in LINK_CUTS:
            yield Expected(fault, what, name)
        elif fault.kind == "database_down":
            yield Expected(fault, what, codes=DATABASE_ALARMS)
        elif fault.kind == "second_service" and len(facts.controllers) > 1:
            yield Expected(fault, what, codes=("standby", *DATABASE_ALARMS))
        elif fault.target == f"{name}.{ACTIVATION}":
            if facts.arrives(name, ACTIVATION) and facts.arrives(name, "charge_kw") and self._is_alone(fault):
                yield Expected(fault, what, codes=("activation_unknown",), within_s=TO_SEE_S)
        elif KINDS[fault.kind].group == "device" and self._fails_an_island(name):
            yield Expected((fault, "island"), what, name, within_s=judging_time_s(facts, [name]))
        elif KINDS[fault.kind].group == "device" and self._clearly_deviates(name):
            setpoint = tuple(facts.setpoints[name].items())
            yield Expected((fault, setpoint), what, name, within_s=judging_time_s(facts, [name]))
        elif name in self.site.connections and self._misleads_balancing(fault):
            yield Expected(fault, what, name, within_s=TO_SEE_S)

    def _is_alone(self, fault: Fault) -> bool:
        """Whether a meter has no other fault."""
        return self.facts.faults("meter", [fault.device]) == [fault]

    def _sees_island(self) -> bool:
        """Whether the site is an electric island, and sound readings of all that is on it arrive."""
        facts, supplies = self.facts, self.site.supplies("electricity")
        if "electricity" not in self.site.loads:
            return False
        is_out = all(facts.had(("outage",), name) and facts.arrives(name, "in_service") for name in supplies)
        return is_out and all(
            facts.sees(name, link.field)
            for name, device in self.site.devices.items()
            for link in device.links(1)
            if link.account == "electricity" and name not in supplies
        )

    def _fails_an_island(self, name: str) -> bool:
        """Whether a unit that should make power is off, while load goes unmet or a battery stands in."""
        facts = self.facts
        is_stopped = facts.setpoints.get(name, {}).get("on") and not facts.flows[name].get("on", 1)
        if not (is_stopped and self.site.devices[name].most_given_kw("electricity") and self._sees_island()):
            return False
        stand_in_kw = sum(
            net_discharge_kw(facts.flows[battery]) - net_discharge_kw(facts.setpoints[battery])
            for battery in facts.batteries("electricity")
            if battery in facts.setpoints
        )
        load = facts.flows[load_name("electricity")]
        return facts.reaches(name) and load["shortfall_kw"] + stand_in_kw > CLEARLY_UNMET * load["demand_kw"]

    def _expected_for_an_island(self) -> Iterator[Expected]:
        facts, name = self.facts, load_name("electricity")
        if self._sees_island() and facts.sees(name, "demand_kw"):
            load = facts.flows[name]
            if load["shortfall_kw"] > CLEARLY_UNMET * load["demand_kw"]:
                yield Expected(name, "the island's load is unmet", name, within_s=TO_SEE_S)

    def _has_heartbeat(self, link: str) -> bool:
        return bool(self.site.buses[link].heartbeat and self.facts.writer.valid_setpoints())

    def _clearly_deviates(self, name: str) -> bool:
        """Whether a sound meter shows a device far from its setpoint, with nothing to account for it."""
        facts, device = self.facts, self.site.devices[name]
        setpoint = facts.setpoints.get(name)
        follows_its_load = not any(
            name in facts.on_carrier[carrier]
            and self.site.supplies(carrier)
            and device.most_given_kw(carrier)
            for carrier in self.site.carriers
        )
        if device.storage:
            soc = facts.plant.value(name, "soc", facts.now)
            floor, ceiling = (float(limit[0]) for limit in device.storage.soc_limits(facts.plant.window))
            is_free = device.storage.regulation == "plant" or not self.site.supplies(device.storage.carrier)
            follows_its_load = is_free or not floor + 0.1 < soc < ceiling - 0.1
        is_driven = facts.had(("outage",)) or facts.had(("activation",), name)
        if not setpoint or follows_its_load or is_driven or not (facts.sees(name) and facts.reaches(name)):
            return False
        slack_kw = CLEAR_DEVIATION * facts.tracking_tolerance_kw(name)
        fields = [field for field in device.pinnable_fields if field in setpoint]
        return any(abs(facts.flows[name][field] - setpoint[field]) > slack_kw for field in fields)

    def _misleads_balancing(self, fault: Fault) -> bool:
        """Whether iesd balances on a silent meter, or holds a battery off its plan by a useless one."""
        facts, supply = self.facts, fault.device
        batteries = [
            name
            for name in facts.batteries(facts.carrier_of(supply))
            if self.site.storages[name].regulation == "iesd"
            and name in facts.setpoints
            and facts.reaches(name)
        ]
        if not batteries or not facts.arrives(supply, "import_kw"):
            return False
        is_off_plan = any(
            abs(net_discharge_kw(facts.setpoints[name]) - facts.planned_discharge_kw(name))
            > OFF_PLAN_SHARE * self.site.devices[name].rating_kw
            for name in batteries
        )
        return fault.kind == "meter_missing" or (is_off_plan and fault.kind in ("meter_frozen", "meter_zero"))

    def _expected_for_limits(self) -> Iterator[Expected]:
        facts = self.facts
        for supply in self.site.connections:
            beyond_kw = facts.beyond_limit_kw(supply, net_import_kw(facts.flows[supply]))
            is_beyond = beyond_kw and abs(beyond_kw) > CLEAR_DEVIATION * facts.exchange_tolerance_kw(supply)
            if is_beyond and facts.sees_exchange(supply, of_export=beyond_kw < 0):
                yield Expected(supply, f"{supply} is past its limit", supply, within_s=TO_SEE_S)

    def _blames_a_sound_part(self, alarm: Event, begun: list[Fault]) -> bool:
        """A part is also suspect while a meter or a device that it is judged against has a fault."""
        part, code = _part(alarm), str(alarm.code)
        if code in LINK_ALARMS and part:
            return not any(fault.target == part or fault.kind == "second_service" for fault in begun)
        if code not in DEVICE_ALARMS or part not in self.site.devices:
            return False
        neighbours = {name for names in self.facts.on_carrier.values() if part in names for name in names}
        for fault in begun:
            group = KINDS[fault.kind].group
            if fault.kind in UNSEEN_WITHOUT_HEARTBEAT and not self.facts.has_heartbeat(fault.target):
                return False
            if fault.kind == "override_off" and fault.target == part and self.site.devices[part].memory_hours:
                return False  # the unit keeps its minimum run time against the override, so the alarm is true
            if fault.kind == "outage" and self._is_outage_to_blame(fault, alarm, neighbours):
                return False
            if group == "meter" and fault.device in neighbours:
                return False
            if group == "device" and fault.device in (neighbours if code == "meter_suspect" else [part]):
                return False
            if code == "meter_suspect" and not self._leaves_readings(fault, part):
                return False
        return True

    def _is_outage_to_blame(self, outage: Fault, alarm: Event, neighbours: set[str]) -> bool:
        """An outage excuses an alarm on its supply, and on others only if it is not reported."""
        is_unseen = not self.facts.is_reported(outage.target, "in_service")
        return outage.target == _part(alarm) or (is_unseen and outage.target in neighbours)

    def _leaves_readings(self, fault: Fault, meter: str) -> bool:
        link = self.facts.polling_link(meter, "import_kw")
        if link:
            return not (fault.kind in LINK_CUTS and fault.target == link)
        return KINDS[fault.kind].group != "database" and fault.kind != "clock_step"


class ItRecovers(SafetyRule):
    """Operation is normal again within a step of the last fault's end, or within the retry time."""

    name, title = "S8", "It recovers"

    def __init__(self, facts: Facts) -> None:
        super().__init__(facts)
        self._spans_of_trouble = [
            (fault.start, fault.end + self._recovery_s(fault)) for fault in facts.world.faults
        ]

    def _recovery_s(self, fault: Fault) -> float:
        """A device that did not follow is retried after a pause, which doubles while the fault lasts."""
        step_s = max(self.site.horizon.step_s, 60 * fault.size if fault.kind == "step_change" else 0)
        if KINDS[fault.kind].group not in ("device", "meter"):
            return step_s + TO_SEE_S
        return (
            fault.end - fault.start + 60 * self.site.supervision.first_pause_minutes + 2 * step_s + TO_SEE_S
        )

    def check(self) -> Iterator[Breach]:
        facts, now = self.facts, self.facts.now
        for host in facts.world.hosts:
            for error in host.errors:
                yield Breach("error", error)
        begun = [(start, end) for start, end in self._spans_of_trouble if start <= now]
        if not begun or any(now < end for _, end in begun):
            return
        cycle = facts.last_cycle
        standing = [alarm for alarm in facts.alarms() if str(alarm.code) not in (*OF_THE_LOADS, *OF_THE_PAST)]
        if not cycle or not cycle.decision.plan:
            what = f"there is no plan: {cycle.decision.reason if cycle else 'no cycle has run'}"
        elif standing:
            what = f"an alarm stands: {standing[0]}"
        elif not facts.setpoints:
            what = "the plant has no setpoints"
        else:
            return
        if self.has_lasted(MINUTE_S, "not normal"):
            yield Breach("not normal", f"all faults are over, but {what}")
