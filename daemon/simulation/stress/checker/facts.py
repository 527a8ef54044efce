"""What the rules ask about a run: true values, and what iesd could see and reach."""

from collections.abc import Collection, Mapping
from typing import Any

from daemon.simulation.stress.faults import KINDS, Fault
from daemon.simulation.stress.world import World
from ies_model.core.base import StepFields
from ies_model.devices.component import FieldKind, load_name
from ies_model.events import Event, Priority
from ies_model.operation import Step

TOLERANCE_SHARE = 0.02  # of a limit or a load
SMALLEST_TOLERANCE_KW = 0.05
LINK_CUTS = ("link_down", "link_hangs")
DATABASE_CUTS = ("database_down", "database_slow")


def net_import_kw(fields: StepFields) -> float:
    return fields["import_kw"] - fields["export_kw"]


def net_discharge_kw(fields: Mapping[str, float]) -> float:
    return fields.get("discharge_kw", 0) - fields.get("charge_kw", 0)


def tolerance_kw(size_kw: float) -> float:
    return max(TOLERANCE_SHARE * size_kw, SMALLEST_TOLERANCE_KW)


class Facts:
    """A read-only view of a run's world."""

    def __init__(self, world: World) -> None:
        self.world = world
        site = self.site = world.site
        self.plant = world.station.plant
        self._polled_by = site.polling_links
        self._written_by = site.writing_links
        self.on_carrier = {
            carrier: [
                name
                for name, device in site.devices.items()
                if any(link.account == carrier for link in device.links(1))
            ]
            for carrier in site.carriers
        }
        self._events: tuple[int, list[Event]] = 0, []
        self._local_flows: tuple[Step, Step] = {}, {}

    @property
    def now(self) -> int:
        return self.world.now

    # --- The true plant

    @property
    def flows(self) -> Step:
        return self.plant.flows

    @property
    def setpoints(self) -> Step:
        """Those that are in force at the plant."""
        return self.world.station.setpoints

    def under_local_control(self) -> tuple[Step, Step]:
        """The twin's flows, and those that local control would make of the plant's own state now."""
        if self._local_flows[0] is not self.flows:
            self._local_flows = self.flows, self.plant.flows_under_local_control()
        return self.world.twin.plant.flows, self._local_flows[1]

    def batteries(self, carrier: str) -> list[str]:
        return [name for name, storage in self.site.storages.items() if storage.carrier == carrier]

    def beyond_limit_kw(self, supply: str, net_kw: float) -> float:
        """How far a net import is above the import limit or, if negative, beyond the export limit."""
        low_kw, high_kw = self.world.limits_kw(supply)
        return max(net_kw - high_kw, 0) + min(net_kw - low_kw, 0)

    def exchange_tolerance_kw(self, supply: str) -> float:
        """A share of the import limit, or of twice the load where that limit stands for none."""
        load = self.flows[load_name(self.site.connections[supply].carrier)]
        ratings_kw = [self.site.devices[name].rating_kw for name in self.batteries(self.carrier_of(supply))]
        return tolerance_kw(min(self.world.limits_kw(supply)[1], 2 * max([load["demand_kw"], *ratings_kw])))

    def tracking_tolerance_kw(self, name: str) -> float:
        """How far the site file lets a device be from its setpoint."""
        device, tolerances = self.site.devices[name], self.site.supervision.of(name)
        if not (device.dispatchable or device.storage):
            return 0.0
        largest_kw = device.dispatchable.max_kw if device.dispatchable else device.rating_kw
        return max(tolerances.tolerance_share * largest_kw, tolerances.tolerance_kw)

    def carrier_of(self, supply: str) -> str:
        return self.site.connections[supply].carrier

    # --- What the service shows

    @property
    def controllers(self) -> list[Any]:
        return [host.controller for host in self.world.hosts if host.controller]

    @property
    def writer(self) -> Any:
        """The running service that commanded the plant last, or else any that runs."""
        last = [host.controller for host in self.world.hosts if host.name == self.world.wiring.last_commander]
        return next(filter(None, [*last, *self.controllers]), None)

    @property
    def last_cycle(self) -> Any:
        return self.writer.last if self.writer else None

    def planned_discharge_kw(self, name: str) -> float:
        return net_discharge_kw(self.last_cycle.decision.step[name]) if self.last_cycle else 0.0

    def events(self) -> list[Event]:
        if self._events[0] != self.now:
            self._events = (
                self.now,
                [event for controller in self.controllers for event in controller.events()],
            )
        return self._events[1]

    def alarms(self) -> list[Event]:
        """The alarms that the site's writer has raised. A standby's are only a copy."""
        writers = [controller for controller in self.controllers if not controller.stands_by]
        standing = [alarm.event for controller in writers for alarm in controller.alarms.standing()]
        return [event for event in standing if event.code.priority >= Priority.HIGH]

    # --- The faults, and what they leave iesd able to do

    def faults(self, group: str, devices: Collection[str], within_s: float = 0) -> list[Fault]:
        """The faults of a group on these devices, now or within the last seconds."""
        return [
            fault
            for fault in self.world.faults
            if KINDS[fault.kind].group == group
            and fault.device in devices
            and fault.start <= self.now < fault.end + within_s
        ]

    def had(self, kinds: Collection[str], target: str | None = None, within_s: float = 0) -> bool:
        return any(
            fault.kind in kinds and target in (None, fault.target)
            for fault in self.world.faults
            if fault.start <= self.now < fault.end + within_s
        )

    def polling_link(self, name: str, field: str) -> str | None:
        return self._polled_by.get((name, field))

    def is_reported(self, name: str, field: str) -> bool:
        """Whether the site's set-up has this reading at all."""
        return (name, field) in self._polled_by or (name, field) in self.world.logged

    def arrives(self, name: str, field: str, for_s: float = 0) -> bool:
        """Whether a reading, right or wrong, has had a way to a running service for this long."""
        if not self.controllers or self.had(("kill", "restart"), within_s=for_s):
            return False
        if link := self.polling_link(name, field):
            return not self.had(LINK_CUTS, link, for_s)
        is_cut_off = self.had((*DATABASE_CUTS, "clock_step"), within_s=for_s)
        return (name, field) in self.world.logged and not is_cut_off

    def sees(self, name: str, *fields: str, for_s: float = 0) -> bool:
        """Whether sound readings of these fields arrive. By default, of the flows that balance a carrier."""
        component = self.site.components[name]
        fields = fields or tuple(
            field for field in component.commanded_fields if component.kind_of(field) == FieldKind.FLOW
        )
        is_sound = not self.faults("meter", [name], for_s)
        return is_sound and all(self.arrives(name, field, for_s) for field in fields)

    def sees_exchange(self, supply: str, *, of_export: bool, for_s: float = 0) -> bool:
        fields = ("import_kw", "export_kw") if of_export else ("import_kw",)
        return self.sees(supply, *fields, for_s=for_s)

    def has_heartbeat(self, link: str) -> bool:
        """Without one, iesd cannot tell a write that is acknowledged from one that arrives."""
        return bool(self.site.buses[link].heartbeat)

    def writing_links(self, name: str) -> set[str]:
        return {link for (device, _), link in self._written_by.items() if device == name}

    def carries(self, name: str, field: str) -> bool:
        """Whether the site's set-up takes this field of a setpoint to the plant."""
        return (name, field) in self._written_by or not self.writing_links(name)

    def reaches(self, name: str, for_s: float = 0) -> bool:
        """Whether iesd has been in charge of a device, and had a way to it, for this long."""
        return not self.had(("hand_over",), within_s=for_s) and self.has_path_to(name, for_s)

    def has_path_to(self, name: str, for_s: float = 0) -> bool:
        """Whether a command has had a way to a device for this long."""
        if not self.controllers or self.had(("kill", "restart"), within_s=for_s):
            return False
        if links := self.writing_links(name):
            return not any(self.had((*LINK_CUTS, "link_loses_writes"), link, for_s) for link in links)
        if self.had(("clock_step",), within_s=for_s):  # the setpoint's time is wrong
            return False
        if self.world.wiring.takes_from_database(name):
            return not self.had(DATABASE_CUTS, within_s=for_s)
        brokers = {*self.site.links, "mqtt"} - self.site.buses.keys()
        return not any(self.had(LINK_CUTS, broker, for_s) for broker in brokers)
