"""The ledger's measurements in the database, and the points that a booking writes to them."""

from collections.abc import Iterator, Mapping

import numpy as np

from daemon.database.base import Points, Value
from daemon.ledger.booking.chain import Booking
from daemon.ledger.booking.terms import KnownTerms, Terms
from daemon.ledger.records.checksums import with_checksum
from daemon.ledger.records.entry import Entry
from daemon.ledger.records.evidence import telemetry_key
from ies_model.accounts import flows
from ies_model.core.calendar import DAY_S
from ies_model.site import Site
from ies_model.state import State

# The measurements that hold records; see "Other records" in docs/schema.md.
ENTRIES = "ledger"
REVISIONS = "ledger_revision"
TERMS = "ledger_terms"
SEALS = "ledger_seal"
SEALED_ENTRIES = "ledger_sealed"
NOTICES = "ledger_notice"
LOSSES = "ledger_loss"
# The series that show the entries, and can be written again from them.
SERIES = ("carbon", "cost", "certificates", "metered", "metered_balance", "imbalance", "forecast_error")
# Those that have a point for each step. The others outlive any one step.
MEASUREMENTS = (*SERIES, ENTRIES, REVISIONS)


def booking_points(booking: Booking, known_terms: KnownTerms) -> list[Points]:
    """All the points of a booking.

    No entry comes before its terms or its revision, so the write may be cut short anywhere.
    """
    site = known_terms.present.site.name
    points = terms_points(site, known_terms, booking.entries)
    for revision in booking.revisions:
        points.append(revision_point(site, revision.start, revision.number, with_checksum(revision)))
        if revision.replaced and revision.basis[1] == "gap":
            replaced = series_points(site, known_terms.of(revision.replaced).site, revision.replaced)
            points += [_zeroed(series) for series in replaced if "basis" in series.fields]
    for entry in booking.entries:
        points += [*series_points(site, known_terms.of(entry).site, entry), entry_point(site, entry)]
    return points


def revision_point(site: str, start: int, number: int, text: str) -> Points:
    return Points.one(REVISIONS, {"site": site, "revision": str(number)}, start, {"record": text})


def day_of(time: int) -> int:
    """The start of its day in UTC."""
    return time - time % DAY_S


def terms_points(site: str, known_terms: KnownTerms, entries: list[Entry]) -> list[Points]:
    """The copies of the terms that these entries need."""
    uses = dict.fromkeys((known_terms.of(entry), day_of(entry.start)) for entry in entries)
    return [terms_point(site, terms, day) for terms, day in uses]


def terms_point(site: str, terms: Terms, used_at: int) -> Points:
    """The copy of some terms for one day of use.

    With a copy a day, terms last as long as their entries under a retention policy.
    """
    tags = {"site": site, "digest": terms.digest}
    return Points.one(TERMS, tags, day_of(used_at), {"terms": terms.text})


def entry_point(site: str, entry: Entry) -> Points:
    fields: dict[str, Value] = {"basis": entry.basis, "entry": with_checksum(entry)}
    issued = entry.evidence.issued
    if issued and issued.start == entry.start:  # its cycle wrote it too, but the outbox may have lost that
        fields["issued"] = with_checksum(issued)
    return Points.one(ENTRIES, {"site": site}, entry.start, fields)


def _zeroed(points: Points) -> Points:
    """The point with zeros, for a step that has become a gap. iesd may lack the right to delete it."""
    return points._replace(fields={**dict.fromkeys(points.fields, (0.0,)), "basis": ["gap"]})


def account_fields(entry: Entry) -> dict[str, dict[str, Value]]:
    """By measurement, what the `carbon`, `certificates` and `cost` series show of an entry."""
    if entry.basis == "gap":
        return {}
    closing, basis = entry.closing, entry.basis
    return {
        "carbon": {
            **entry.carbon,
            "position_kg": closing.carbon_kg,
            "tier": float(entry.tier),
            "cost": entry.cost["carbon"],
            "metered": float(basis == "metered"),
            "basis": basis,
        },
        "certificates": {
            **entry.certificates,
            "position": closing.certificates,
            "cost": entry.cost["certificates"],
            "basis": basis,
        },
        "cost": {**entry.cost, "total": sum(entry.cost.values()), "basis": basis},
    }


def metered_fields(site: Site, entry: Entry) -> dict[str, dict[str, float]]:
    """By component, the step's mean of each field that was read."""
    readings = entry.evidence.readings
    return {
        name: {
            field: readings[key]
            for field in component.metered_fields
            if (key := telemetry_key(name, field)) in readings
        }
        for name, component in site.components.items()
    }


def series_points(name: str, site: Site, entry: Entry) -> Iterator[Points]:
    """The points that show an entry in the `SERIES`, for dashboards.

    `site` is that of the entry's terms, and `name` the site's name today.
    """
    readings, issued = entry.evidence.readings, entry.evidence.issued

    def point(measurement: str, fields: Mapping[str, Value], **tags: str) -> Points:
        return Points.one(measurement, {"site": name, **tags}, entry.start, fields)

    for measurement, fields in account_fields(entry).items():
        yield point(measurement, fields)
    if entry.basis != "gap":
        for device, means in metered_fields(site, entry).items():
            if shown := means | entry.closing.devices.get(device, {}):
                yield point("metered", shown, device=device)
        for carrier, device, flow_kw in _metered_flows(site, entry):
            yield point("metered_balance", {"kw": flow_kw}, carrier=carrier, device=device)
        for carrier, kwh in entry.breakdown.imbalance_kwh.items():
            yield point("imbalance", {"kw": kwh / entry.evidence.hours}, carrier=carrier)
    forecasts = issued.series if issued else {}
    for series, forecast in forecasts.items():
        if (actual := readings.get(f"actual.{series}")) is not None:
            fields = {"forecast": forecast, "actual": actual, "error": forecast - actual}
            yield point("forecast_error", fields, series=series)


def _metered_flows(site: Site, entry: Entry) -> Iterator[tuple[str, str, float]]:
    """What the meters say that each component gave to each carrier, to set beside `plan_balance`."""
    fields = {
        name: {field: np.array([mean]) for field, mean in means.items()}
        for name, means in metered_fields(site, entry).items()
    }
    series = {name: np.array([entry.series.get(name, np.nan)]) for name in site.series}
    posted = flows(site, fields, site.window(entry.start, 1, series, State()))
    for carrier in site.carriers:
        for name, flow_kw in posted[carrier].items():
            yield carrier, name, float(flow_kw[0])
