"""What others see of the ledger: its points in the store, and its warnings."""

from collections.abc import Iterator

import numpy as np

from daemon.ledger.entry import Entry, telemetry_key
from daemon.stores.base import Points, Value
from ies_model.accounts import flows
from ies_model.core.calendar import iso
from ies_model.site import Site
from ies_model.state import State


def entry_points(site: Site, entry: Entry) -> Iterator[Points]:
    readings, issued = entry.evidence.readings, entry.evidence.issued

    def point(measurement: str, fields: dict[str, Value], **tags: str) -> Points:
        return Points.one(measurement, {"site": site.name, **tags}, entry.evidence.start, fields)

    if entry.basis != "gap":
        closing, metered = entry.closing, float(entry.basis == "metered")
        position = {"position_kg": closing.carbon_kg, "tier": float(site.carbon.tier(closing.carbon_kg))}
        basis: dict[str, Value] = {"basis": entry.basis}
        yield point(
            "carbon", {**entry.carbon, **position, "cost": entry.cost["carbon"], "metered": metered, **basis}
        )
        certificates = {"position": closing.certificates, "cost": entry.cost["certificates"]}
        yield point("certificates", {**entry.certificates, **certificates, **basis})
        yield point("cost", {**entry.cost, "total": sum(entry.cost.values()), **basis})
        for name, component in site.components.items():
            keys = {field: telemetry_key(name, field) for field in component.metered_fields}
            fields: dict[str, Value] = {
                field: readings[key] for field, key in keys.items() if key in readings
            }
            if fields := fields | closing.devices.get(name, {}):
                yield point("metered", fields, device=name)
        for carrier, name, flow_kw in _metered_flows(site, entry):
            yield point("metered_balance", {"kw": flow_kw}, carrier=carrier, device=name)
    for name, forecast in issued.series.items() if issued else ():
        if (actual := readings.get(f"actual.{name}")) is not None:
            yield point(
                "forecast_error",
                {"forecast": forecast, "actual": actual, "error": forecast - actual},
                series=name,
            )
    yield point("ledger", {"basis": entry.basis, "entry": entry.model_dump_json()})


def _metered_flows(site: Site, entry: Entry) -> Iterator[tuple[str, str, float]]:
    """What the meters say that each component gave to each carrier, to set beside `plan_balance`."""
    readings = entry.evidence.readings
    fields = {
        name: {
            field: np.array([readings[key]])
            for field in component.metered_fields
            if (key := telemetry_key(name, field)) in readings
        }
        for name, component in site.components.items()
    }
    series = {name: np.array([entry.series.get(name, np.nan)]) for name in site.series}
    posted = flows(site, fields, site.window(entry.evidence.start, 1, series, State()))
    for carrier in site.carriers:
        for name, flow_kw in posted[carrier].items():
            yield carrier, name, float(flow_kw[0])


def entry_warnings(entries: list[Entry]) -> Iterator[str]:
    if gaps := [entry for entry in entries if entry.basis == "gap"]:
        yield f"ledger_gap: nothing is known of {_span(gaps)}, so nothing is booked"
    if steps := [entry for entry in entries if entry.estimated]:
        names = dict.fromkeys(name for entry in steps for name in entry.estimated)
        yield f"ledger_estimated: {_span(steps)} booked without whole readings of {', '.join(names)}"
    if steps := [entry for entry in entries if entry.unknown]:
        names = dict.fromkeys(name for entry in steps for name in entry.unknown)
        yield f"ledger_incomplete: {_span(steps)} booked as if these were zero: {', '.join(names)}"


def _span(entries: list[Entry]) -> str:
    count = "the step" if len(entries) == 1 else f"{len(entries)} steps"
    return f"{count} from {iso(entries[0].evidence.start)} to {iso(entries[-1].evidence.end)}"
