"""The same readings end in the same totals: in any order, with delays, restarts and kills."""

import random
from collections import defaultdict
from contextlib import suppress

import pytest

from daemon.database.base import Points
from daemon.ledger.commands.stored_ledger import StoredLedger
from daemon.ledger.records.figures import flat
from tests.daemon.ledger.office import billed_by
from tests.daemon.rig import HOUR, T0

HOURS = 14
SITE = [
    billed_by(15),
    "certificates={ price = 100, price_ratio = 0.5, quota_share = 0.5 }",
    'telemetry.gas.import_kw={ measurement = "meters", counter = true }',
]


class Killed(BaseException):
    """Nothing catches it, and the journal is opened anew. `tests/daemon/killer.py` sends real signals."""


def readings(dice):
    """Points that each hold one value: a power meter, a counter that glitches and wraps, a status, prices."""
    site, total_kwh, points = {"site": "small"}, 99_000, []
    for time in range(T0, T0 + HOURS * HOUR + 1, 900):
        kw = dice.uniform(50, 400) if time != T0 + 5 * HOUR else 65535
        points.append(Points.one("telemetry", site | {"device": "grid"}, time, {"import_kw": kw}))
        total_kwh += dice.uniform(40, 60)
        shown = total_kwh % 100_000 if time != T0 + 9 * HOUR else 429496729.5
        points.append(Points.one("meters", {}, time, {"value": shown}))
    for hour in range(HOURS):
        time = T0 + hour * HOUR
        for name, value in (("price", dice.uniform(0.1, 0.4)), ("power", dice.uniform(100, 300))):
            points.append(Points.one("actual", site | {"series": name}, time, {"value": value}))
        if hour % 3 == 1:
            points.append(Points.one("telemetry", site | {"device": "chp"}, time + 60, {"on": hour % 2}))
    return points


def killed_in_a_write(office, hour, dice):
    """Kills a cycle before its write, after it, or with a part of its points written."""
    write = office.rig.database.write

    def dying(points):
        write(points[: dice.choice([0, len(points), dice.randrange(len(points))])])
        raise Killed

    office.rig.database.write = dying
    with suppress(Killed):
        office.book(hour)
    office.rig.restart()


def first_figures_and_revisions(office):
    """What each step was first booked as, plus every change on record."""
    ledger, totals = StoredLedger(office.rig.settings, office.rig.database), defaultdict(float)
    revisions = ledger.archive.revisions(T0, ledger.end)
    for entry in ledger.entries(T0, ledger.end):
        of_this_step = [revision for revision in revisions if revision.start == entry.start]
        first = flat(entry.figures)
        for revision in reversed(of_this_step):
            first |= {name: change.before for name, change in revision.changes.items()}
        for name, amount in first.items():
            totals[name] += amount
    for revision in revisions:
        for name, change in revision.changes.items():
            totals[name] += change.after - change.before
    return totals, len(revisions)


@pytest.mark.parametrize("seed", [*range(7), 27])
def test_the_totals_do_not_depend_on_how_the_readings_came(make_office, seed):
    dice = random.Random(seed)
    points, orderly, disturbed = readings(dice), make_office(*SITE), make_office(*SITE)
    orderly.rig.database.write(points)
    orderly.book(HOURS)

    arrivals = defaultdict(list)
    for point in dice.sample(points, len(points)):
        delay_hours = dice.choice([0, 0, 0, 1, dice.randrange(HOURS)])
        arrivals[min((point.times[0] - T0) // HOUR + 1 + delay_hours, HOURS)].append(point)
    disturbed.book(0)
    for hour in range(1, HOURS + 1):
        disturbed.rig.database.write(arrivals[hour])
        fate = dice.choice(["runs", "runs", "restarts", "is killed", "is down"])
        if fate == "restarts":
            disturbed.rig.restart()
        if fate == "is killed":
            killed_in_a_write(disturbed, hour, dice)
        elif fate != "is down":
            disturbed.book(hour)
    disturbed.book(HOURS)
    disturbed.rig.restart()  # or wait a day: only then is a meter read again that seemed to lack nothing
    disturbed.book(HOURS)

    expected, found = (flat(office.json("ledger")["total"]) for office in (orderly, disturbed))
    assert found == pytest.approx(expected)
    assert disturbed.column("carbon", "position_kg") == pytest.approx(orderly.column("carbon", "position_kg"))
    assert expected["metered_share"] == (HOURS - 1) / HOURS  # the refused sample hides one quarter's peak
    added_up, count = first_figures_and_revisions(disturbed)
    assert count > HOURS / 2
    assert added_up == pytest.approx({name: found[name] for name in added_up}, abs=1e-6)
    assert disturbed.verified()
