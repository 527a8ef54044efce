"""Where a journal with no ledger picks up: from the store's own ledger, else from the meters."""

from pydantic import ValidationError

from daemon.inputs import sources
from daemon.ledger.entry import Entry, Issued
from daemon.settings import Settings
from daemon.stores.base import Query, Store, StoreError
from ies_model.calendar import period


def stored_ledger(
    settings: Settings, store: Store, kept_s: int, now: int
) -> tuple[list[Entry], list[Issued]]:
    """The last `kept_s` of entries, however long ago they end, and what has been issued since."""
    query = Query("ledger", "entry", {"site": settings.name}, None, now, "last")
    last = [rows[-1][0] for rows in store.read([query])[0]]
    query = query._replace(start=max(last, default=now) - kept_s, only=None)
    entries, issued = (
        [text for rows in series for _, text in rows]
        for series in store.read([query, query._replace(field="issued")])
    )
    try:
        return [Entry.model_validate_json(text) for text in entries], [
            Issued.model_validate_json(text) for text in issued
        ]
    except ValidationError:
        raise StoreError("the measurement `ledger` holds points that this iesd cannot read") from None


def first_metered_step(settings: Settings, store: Store, now: int) -> int:
    """A period's position counts from its start, as far back as the supplies' meters go."""
    markets = [settings.carbon, settings.certificates]
    markets += [getattr(device, "demand_charge", None) for device in settings.devices.values()]
    earliest = min(period(now, market.settlement, settings.zone)[0] for market in markets if market)
    step_s, this_step = settings.horizon.step_s, settings.step_start(now)
    requests = {
        name: sources.Request(
            sources.telemetry_source(settings, name, "import_kw"), earliest, this_step, "first"
        )
        for name, device in settings.devices.items()
        if "import_kw" in device.fields
    }
    firsts = [
        int(readings.times[0]) for readings in sources.read(store, requests).values() if len(readings.times)
    ]
    # A meter that began late in a step did not measure that step.
    return settings.step_start(min(firsts) + step_s // 2 - 1) if firsts else this_step
