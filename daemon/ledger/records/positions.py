"""The running totals of the settlement periods, which each step hands to the next."""

from collections.abc import Mapping

from pydantic import Field

from daemon.ledger.records.device_identity import Identity, new_names
from ies_model.core.window import Window
from ies_model.markets.position import RunningTotals
from ies_model.site import Site
from ies_model.state import CarbonState, CertificateState, DeviceState, State


def booked_fields(site: Site, name: str) -> list[str]:
    """The fields of a component from which it or a position counts something, such as starts or a peak."""
    for_positions = [field for position in site.positions for field in position.booked_fields.get(name, ())]
    return [*for_positions, *site.components[name].booked_fields]


class Positions(RunningTotals):
    """The running totals after a step, with what it takes to find a device's after it has been renamed."""

    identities: dict[str, Identity] = Field(default_factory=dict)  # of the devices that have totals

    def carried_into(self, site: Site, identities: Mapping[str, Identity], window: Window) -> "Positions":
        """The totals at a window's start: those of a period that has ended start again."""
        counting = [name for name in site.components if booked_fields(site, name)]
        identities = {name: identities[name] for name in counting if name in identities}
        before = self._renamed(site, identities)
        opening = Positions(booked=self.booked, identities=identities)
        for name in counting:
            state = DeviceState.model_validate(before.devices.get(name, {}))
            opening.devices[name] = site.components[name].booked_at(state, self.booked, window)
        for position in site.positions:
            position.carry(before, opening, window)
        return opening

    def _renamed(self, site: Site, identities: Mapping[str, Identity]) -> "Positions":
        """These totals under the names that their devices have in this site."""
        former = {
            name: self.identities.get(name)
            for name in self.devices
            if name in identities or name not in site.components
        }
        renamed = new_names(former, identities)
        devices = {renamed.get(name, name): totals for name, totals in self.devices.items()}
        return self.model_copy(update={"devices": devices})

    def as_state(self, devices: dict[str, DeviceState], rates: tuple[float, float] = (0, 0)) -> State:
        """The devices' state with these totals. `rates` are the net kg and the certificates an hour."""
        booked = {
            name: devices.get(name, DeviceState()).model_copy(update=totals)
            for name, totals in self.devices.items()
        }
        return State(
            devices=devices | booked,
            carbon=CarbonState(position_kg=self.carbon_kg, rate_kg_per_hour=rates[0]),
            certificates=CertificateState(position=self.certificates, rate_per_hour=rates[1]),
        )
