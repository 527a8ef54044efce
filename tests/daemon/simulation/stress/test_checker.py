"""Each safety rule is tripped by a controller that is broken on purpose, and not by the real one."""

from itertools import cycle

import pytest

from daemon.control.site_controller import SiteController
from daemon.settings import Settings
from daemon.simulation.stress.campaign import reduced
from daemon.simulation.stress.run import RULES, play
from tests.daemon.simulation.stress.scenes import broken_rules, fault, scenario

CHARGE, DISCHARGE, BOILER = 2, 4, 10  # the registers of works.toml


def tampering(change):
    """A controller whose writes to the PLC go through `change(controller, address, number)`."""

    def make(settings, solve, ports):
        open_bus = ports.bus

        def bus(name, link):
            opened = open_bus(name, link)
            write = opened.write
            opened.write = lambda point, number: write(point, change(controller, point.address, number))
            return opened

        ports.bus = bus
        controller = SiteController(settings, solve, ports)
        return controller

    return make


def never_uses_the_chp(settings, solve, ports):
    keys = {key: getattr(settings, key) for key in settings.model_fields_set}
    keys["devices"] = settings.devices | {"chp": settings.devices["chp"].model_copy(update={"in_service": 0})}
    return SiteController(Settings.model_validate(keys), solve, ports)


charges_at_full_power = tampering(lambda _, address, number: 400 if address == CHARGE else number)


def stops_a_suspect_boiler(controller, address, number):
    return 0 if address == BOILER and "boiler" in controller.last.plant.not_following else number


def hunts(settings, solve, ports):
    powers_kw = cycle([0] * 10 + [80] * 10)
    make = tampering(
        lambda _, address, number: {CHARGE: 0}.get(
            address, next(powers_kw) if address == DISCHARGE else number
        )
    )
    return make(settings, solve, ports)


class AlwaysWrites(SiteController):
    def is_standby(self):
        return False


class DeafToTheOperator(SiteController):
    def apply_operator_overrides(self):
        pass

    def events(self):  # or the alarm would keep the rule
        return [event for event in super().events() if str(event.code) != "hold_missed"]


class Silent(SiteController):
    def events(self):
        return []


class GivesUpOnALink(SiteController):
    def serve_link(self, name):
        if not self.links.by_name[name].troubles:
            super().serve_link(name)
        else:
            self.links.close()


def books_half(settings, solve, ports):
    open_database = ports.database

    def halved(batch):
        if batch.measurement != "metered" or "import_kw" not in batch.fields:
            return batch
        return batch._replace(fields={"import_kw": [kw / 2 for kw in batch.fields["import_kw"]]})

    def database(settings):
        opened = open_database(settings)
        write = opened.write
        opened.write = lambda points: write([halved(batch) for batch in points])
        return opened

    ports.database = database
    return SiteController(settings, solve, ports)


NO_CHP = "devices.chp.in_service=0"
SCENES = {
    "S1": (never_uses_the_chp, [fault("trip", "boiler")], 30, []),
    "S2": (charges_at_full_power, [], 6, []),
    "S3": (tampering(stops_a_suspect_boiler), [fault("meter_zero", "boiler")], 20, [NO_CHP]),
    "S4": (hunts, [], 6, []),
    "S5": (AlwaysWrites, [fault("second_service")], 6, []),
    "S6": (DeafToTheOperator, [fault("override_on", "chp")], 5, []),
    "S7": (Silent, [fault("link_down", "plc")], 5, []),
    "S8": (GivesUpOnALink, [fault("link_down", "plc", end_s=180)], 25, []),
    "S9": (books_half, [], 65, []),
}


@pytest.mark.parametrize("rule", sorted({rule.name for rule in RULES}))
def test_a_broken_controller_trips_the_rule(rule):
    make, faults, minutes, assignments = SCENES[rule]
    scene = scenario(*assignments, minutes=minutes)
    assert rule in broken_rules(scene, faults, make)
    assert broken_rules(scene, faults) == set()


def test_a_violation_is_reduced_to_the_faults_that_it_takes():
    cause = fault("link_down", "plc")
    bystanders = [fault("load_step", "heat", 0.3, start_s=60), fault("reload", start_s=90, end_s=91)]
    scene = scenario(minutes=5)
    (violation,) = play(scene, [*bystanders, cause], Silent).violations
    assert len(violation.faults) == 3
    fewest = reduced(violation, scene, Silent)
    assert fewest.faults == [cause]
    assert "begins: the link plc is down" in [moment.text for moment in fewest.timeline]
