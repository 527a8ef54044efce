"""The running totals of the settlement periods, which each step hands to the next."""

from collections.abc import Mapping

from pydantic import BaseModel

from daemon.ledger.renaming import Identity, new_names
from ies_model.core.calendar import Settlement, period
from ies_model.core.window import Window
from ies_model.site import Site
from ies_model.state import CarbonState, CertificateState, DeviceState, State


class Positions(BaseModel):
    """The running totals after the step that starts at `booked`."""

    booked: int = 0
    carbon_kg: float = 0
    certificates: float = 0
    certificate_cost: float = 0
    load_kwh: float = 0  # the baseline over `load_hours`, from which the period's quota is estimated
    load_hours: float = 0
    devices: dict[str, dict[str, float]] = {}  # such as a supply's peak
    identities: dict[str, Identity] = {}  # of those devices, to know them under a new name

    def carried_into(self, site: Site, identities: Mapping[str, Identity], window: Window) -> "Positions":
        """The totals at a window's start: those of a period that has ended start again."""

        def same_period(settlement: Settlement) -> bool:
            return self.booked >= period(window.times[0], settlement, site.zone)[0]

        keeping = {name: component for name, component in site.components.items() if component.booked_fields}
        identities = {name: identities[name] for name in keeping if name in identities}
        was = {
            name: self.identities.get(name)
            for name in self.devices
            if name in identities or name not in site.components
        }
        renamed = new_names(was, identities)
        before = {renamed.get(name, name): own for name, own in self.devices.items()}
        devices = {
            name: component.booked_at(DeviceState.model_validate(before.get(name, {})), self.booked, window)
            for name, component in keeping.items()
        }
        carbon_kg = self.carbon_kg if same_period(site.carbon.settlement) else 0.0
        kept = self if site.certificates and same_period(site.certificates.settlement) else Positions()
        return kept.model_copy(
            update={
                "booked": self.booked,
                "carbon_kg": carbon_kg,
                "devices": devices,
                "identities": identities,
            }
        )

    def as_state(self, devices: dict[str, DeviceState], rates: tuple[float, float] = (0, 0)) -> State:
        booked = {
            name: devices.get(name, DeviceState()).model_copy(update=own)
            for name, own in self.devices.items()
        }
        return State(
            devices=devices | booked,
            carbon=CarbonState(position_kg=self.carbon_kg, rate_kg_per_hour=rates[0]),
            certificates=CertificateState(position=self.certificates, rate_per_hour=rates[1]),
        )
