"""Shorthand for playing a chosen scene on the virtual clock."""

from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from daemon.control.site_controller import SiteController
from daemon.database.base import FOREVER, Query
from daemon.settings.site_file import Overrides, load_settings
from daemon.simulation.stress.checker.facts import net_discharge_kw
from daemon.simulation.stress.faults import Fault
from daemon.simulation.stress.run import play
from daemon.simulation.stress.scenario import Scenario
from daemon.simulation.stress.world import World
from tests.daemon.rig import T0

WORKS = Path(__file__).parent / "works.toml"


def scenario(*assignments, minutes=10, site=WORKS, seed=0):
    """A run of the site from T0. `assignments` are as for `--set`."""
    settings = load_settings(site, Overrides(list(assignments)))
    return replace(Scenario.of(settings, seed, minutes / 60), given_start=T0)


def fault(kind, target="", size=0, start_s=120, end_s=100_000):
    return Fault(kind, target, T0 + start_s, T0 + end_s, size)


def broken_rules(scene, faults, make=SiteController):
    return {violation.rule for violation in play(scene, faults, make).violations}


class Stage(World):
    """A world that a test steps and looks at by itself."""

    def run_to(self, second):
        """Play up to this second of the run. Return the grid's net import in each second on the way."""
        imports_kw = []
        while self.now < T0 + second:
            self.tick()
            imports_kw.append(self.net_kw("grid", "import_kw", "export_kw"))
        return imports_kw

    def net_kw(self, name="battery", plus="discharge_kw", minus="charge_kw"):
        return self.station.plant.flows[name][plus] - self.station.plant.flows[name][minus]

    def setpoint(self, name, field):
        """What is in force at the plant; None under local control."""
        return self.station.setpoints.get(name, {}).get(field)

    def stored(self, measurement, field, **tags):
        """A field's values in the database, by time."""
        series = self.wiring.database.read([Query(measurement, field, tags, None, FOREVER)])[0]
        return {time: value for rows in series for time, value in rows}

    @property
    def service(self):
        return self.hosts[0].controller

    def events(self, host=0):
        """The code and subject of each warning, other than those on the site's books."""
        events = self.hosts[host].controller.events()
        return {(str(event.code), event.subject) for event in events if not event.startswith("ledger")}


@contextmanager
def staged(faults, *assignments, minutes=180, site=WORKS):
    scene = scenario(*assignments, minutes=minutes, site=site)
    with TemporaryDirectory() as folder, closing(Stage(scene, faults, Path(folder))) as stage:
        yield stage
        assert not [error for host in stage.hosts for error in host.errors]


def ramping(stage, name, kw_per_s):
    """From now on, a battery takes its setpoints at this rate."""
    receive, power_kw = stage.station.receive, 0.0

    def receive_slowly(setpoints):
        nonlocal power_kw
        wanted_kw = net_discharge_kw(setpoints.get(name, {}))
        power_kw += min(max(wanted_kw - power_kw, -kw_per_s), kw_per_s)
        receive(setpoints | {name: {"charge_kw": max(-power_kw, 0), "discharge_kw": max(power_kw, 0)}})

    stage.station.receive = receive_slowly
