"""What the ledger keeps of a step. Entries are stored as JSON, so a key never changes its meaning."""

from typing import Literal

from pydantic import BaseModel

from daemon.ledger.issued import Issued as Issued
from ies_model.core.calendar import HOUR_S, Settlement, period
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
    devices: dict[str, dict[str, float]] = {}

    def carried_into(self, site: Site, window: Window) -> "Positions":
        """The totals at a window's start: those of a period that has ended start again."""

        def same_period(settlement: Settlement) -> bool:
            return self.booked >= period(window.times[0], settlement, site.zone)[0]

        kept = self if site.certificates and same_period(site.certificates.settlement) else Positions()
        devices = {
            name: component.booked_at(
                DeviceState.model_validate(self.devices.get(name, {})), self.booked, window
            )
            for name, component in site.components.items()
            if component.booked_fields
        }
        carbon_kg = self.carbon_kg if same_period(site.carbon.settlement) else 0.0
        return kept.model_copy(update={"booked": self.booked, "carbon_kg": carbon_kg, "devices": devices})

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


class Evidence(BaseModel):
    """All that is known of a step. Readings are keyed like `telemetry.grid.import_kw` and `actual.pv`."""

    start: int
    end: int
    readings: dict[str, float] = {}
    partial: list[str] = []  # readings from a meter that was silent for part of the step
    unsettled: list[str] = []  # readings that count as whole, though more data may change them
    issued: Issued | None = None

    @property
    def hours(self) -> float:
        return (self.end - self.start) / HOUR_S

    def updated(self, readings: dict[str, float], partial: set[str], unsettled: set[str]) -> "Evidence":
        """With newer readings. A partial one never replaces a settled one."""
        settled = self.readings.keys() - {*self.partial, *self.unsettled}
        better = {key: value for key, value in readings.items() if key not in partial & settled}
        return self.model_copy(
            update={
                "readings": self.readings | better,
                "partial": sorted((set(self.partial) - better.keys()) | (partial & better.keys())),
                "unsettled": sorted((set(self.unsettled) - better.keys()) | (unsettled - partial)),
            }
        )


class Entry(BaseModel):
    evidence: Evidence
    basis: Literal["metered", "estimated", "gap"]
    estimated: list[str] = []  # inputs that were stood in for
    unknown: list[str] = []  # inputs for which nothing could stand in
    awaited: list[str] = []  # readings that would change the entry if they came
    series: dict[str, float] = {}  # the values that priced it
    cost: dict[str, float] = {}
    carbon: dict[str, float] = {}
    certificates: dict[str, float] = {}
    opening: Positions
    closing: Positions

    @property
    def totals(self) -> tuple[float, float, float]:
        """Hours, net kg and certificate surplus. A gap has none, so it does not lower a rate."""
        if self.basis == "gap":
            return 0, 0, 0
        return (
            self.evidence.hours,
            self.carbon["net_kg"],
            self.certificates["earned"] - self.certificates["owed"],
        )


def telemetry_key(device: str, field: str) -> str:
    return f"telemetry.{device}.{field}"
