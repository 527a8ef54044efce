"""Where a journal with no ledger picks up: from the store's own ledger, else from the meters."""

from pydantic import ValidationError

from daemon.inputs import sources
from daemon.inputs.averaging import on_boundaries
from daemon.ledger.entry import Entry, Issued
from daemon.ledger.meters import RHYTHM_S
from daemon.settings import Settings
from daemon.stores.base import Query, Store, StoreError
from ies_model.core.calendar import period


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
    openings = {
        name: sources.Request(requests[name].source, first, min(first + RHYTHM_S, now + 1))
        for name, readings in sources.read(store, requests).items()
        for first in readings.times[:1].tolist()
    }
    starts = [this_step]
    for name, readings in sources.read(store, openings).items():
        times = on_boundaries(readings.times, this_step, step_s)
        # A meter that began late in a step did not measure that step, unless it reports once a step.
        once = len(times) > 1 and times[1] - times[0] >= 0.9 * step_s and not openings[name].source.counter
        starts += [settings.step_start(first + (0 if once else step_s // 2 - 1)) for first in times[:1]]
    return min(starts)
