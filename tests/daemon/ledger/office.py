"""A test harness for a site's ledger and its commands, without the planner.

The small site emits 90 kg in a usual hour. Hours count from T0.
"""

import json
from dataclasses import replace

import numpy as np

from daemon.database.base import Points
from ies_model.core.calendar import iso
from ies_model.state import State
from tests.daemon.rig import HOUR, T0

PEAK = "devices.grid.demand_charge.price_per_kw=10"
COUNTER = 'telemetry.grid.import_kw={ measurement = "meters", counter = true }'


def billed_by(minutes):
    return f"devices.grid.demand_charge={{ price_per_kw = 10, interval_minutes = {minutes} }}"


def scaled_gas(scale):
    place = "measurement = 'telemetry', field = 'import_kw', tags.device = 'gas'"
    return f"telemetry.gas.import_kw={{ {place}, scale = {scale} }}"


def span(first_hour, past_hour):
    return "--from", iso(T0 + first_hour * HOUR), "--to", iso(T0 + past_hour * HOUR)


class Office:
    """Writes meter readings, runs the ledger's part of a cycle, and calls the commands."""

    def __init__(self, rig, cli):
        self.rig, self._cli = rig, cli
        if rig.settings.name == "small":
            rig.steady(T0 - 24 * HOUR, 24 * 14)
            rig.report(T0 - 168 * HOUR, "chp", on=0)

    def samples(self, device, values, start=T0, every=900, field="import_kw"):
        """Writes a device's telemetry, every `every` seconds. None leaves a sample out."""
        known = {start + every * index: value for index, value in enumerate(values) if value is not None}
        tags = {"site": self.rig.settings.name, "device": device}
        self.rig.database.write([Points("telemetry", tags, list(known), {field: list(known.values())})])

    def totals(self, values, start=T0, every=300):
        """Writes the totals of the energy counter that `COUNTER` maps."""
        known = {start + every * index: value for index, value in enumerate(values) if value is not None}
        self.rig.database.write([Points("meters", {}, list(known), {"value": list(known.values())})])

    def meter(self, hours, grid=100, gas=200):
        """Writes steady imports in kW for these hours. None leaves that meter silent."""
        for hour in hours:
            for device, kw in (("grid", grid), ("gas", gas)):
                if kw is not None:
                    self.samples(device, [kw] * 4, T0 + hour * HOUR)

    def book(self, hour):
        """The ledger's part of a cycle. Returns its warnings."""
        warnings = []
        self.rig.cycle.ledger.update(self.rig.database, int(T0 + hour * HOUR), warnings)
        return warnings

    def state(self, hour):
        return self.rig.cycle.ledger.state({}, T0 + hour * HOUR, (0, 0), [])

    def decide(self, hour, elapsed_s=0, chp_on=0, shifted_out_kw=0, **import_kw):
        """A cycle's decision, as far as the ledger sees it."""
        rig, start = self.rig, T0 + hour * HOUR
        step = {
            name: dict.fromkeys(component.fields, 0.0) for name, component in rig.settings.components.items()
        }
        step["chp"]["on"] = chp_on
        if shifted_out_kw:
            step["load_electricity"]["shifted_out_kw"] = shifted_out_kw
        for name, kw in import_kw.items():
            step[name]["import_kw"] = kw
        series = {name: np.array([0.2]) for name in rig.settings.series}
        window = replace(rig.settings.window(start, 1, series, State()), elapsed_s=elapsed_s)
        with rig.journal.transaction():
            rig.cycle.ledger.issue(window, step, start + elapsed_s)
        rig.cycle.outbox.drain()

    def column(self, measurement, field, **tags):
        """The stored values of one field, oldest first."""
        return list(self.rig.stored(measurement, field, **tags).values())

    def run(self, command, *arguments):
        return self._cli(command, self.rig.site, *arguments, *self.rig.flags)

    def json(self, command, *arguments):
        """Runs a command that must succeed, and returns its JSON."""
        code, out, errors = self.run(command, *arguments, "--json")
        assert code == 0, out + errors
        return json.loads(out.splitlines()[-1])  # after the log, which the fixture leaves on

    def rebook(self, first_hour, past_hour, *flags, reason="a test"):
        return self.json("rebook", *span(first_hour, past_hour), "--reason", reason, *flags)

    def close(self, hour):
        return self.json("close", "--until", iso(T0 + hour * HOUR))

    def revisions(self):
        return self.json("ledger", "--revisions")["revisions"]

    def verified(self):
        return self.json("ledger", "--verify")["ok"]
