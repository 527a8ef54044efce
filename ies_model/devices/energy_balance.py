"""The energy balance of a storage device. All code but the audit takes it from here.

stored(t) = (1 − loss_per_hour)^Δ × stored(t−1)
            + Δ × (charge_efficiency × charge − discharge / discharge_efficiency)

Charge and discharge are measured at the site's side. Each method takes numbers or arrays.
"""

from typing import Any, NamedTuple

Quantity = Any  # a number, or an array of them


class EnergyBalance(NamedTuple):
    """How the flows of a storage device change the energy in it."""

    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    loss_per_hour: float = 0.0

    def kept_share(self, hours: Quantity) -> Quantity:
        """The share of the stored energy that self-discharge leaves after this time."""
        return (1 - self.loss_per_hour) ** hours

    def added(self, charged: Quantity) -> Quantity:
        """What charging adds to the stored energy, in kW or kWh as given."""
        return self.charge_efficiency * charged

    def drawn(self, discharged: Quantity) -> Quantity:
        """What discharging takes from the stored energy."""
        return discharged / self.discharge_efficiency

    def charge_to_add(self, stored: Quantity) -> Quantity:
        """What must be charged to add this much. The inverse of `added`."""
        return stored / self.charge_efficiency

    def discharge_from(self, stored: Quantity) -> Quantity:
        """What the site gets when this much is drawn. The inverse of `drawn`."""
        return stored * self.discharge_efficiency

    def net_gain_kw(self, charge_kw: Quantity, discharge_kw: Quantity) -> Quantity:
        """How fast the flows raise the stored energy."""
        return self.added(charge_kw) - self.drawn(discharge_kw)

    def stored_after_kwh(
        self, stored_kwh: Quantity, charge_kw: Quantity, discharge_kw: Quantity, hours: Quantity
    ) -> Quantity:
        return self.kept_share(hours) * stored_kwh + hours * self.net_gain_kw(charge_kw, discharge_kw)

    @property
    def round_trip_efficiency(self) -> float:
        return self.charge_efficiency * self.discharge_efficiency
