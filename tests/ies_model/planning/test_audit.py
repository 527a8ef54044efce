"""The audit passes a good plan, and names the rule that a tampered one breaks."""

from copy import deepcopy

import numpy as np
import pytest

from ies_model.planning.audit import audit
from tests.ies_model.plant import planned

# What is changed, in which step, and the rule that the audit must name.
TAMPERINGS = [
    ("grid", 0, {"import_kw": np.nan}, "grid: import_kw is not a number"),
    ("grid", 0, {"import_kw": 1}, "balance of electricity"),
    ("grid", 0, {"import_kw": 1001}, "grid: import range"),
    ("grid", 0, {"export_kw": 51}, "grid: export range"),
    ("grid", 0, {"import_kw": 9, "export_kw": 1}, "grid: import and export at once"),
    ("gas", 0, {"import_kw": 0}, "balance of gas"),
    ("gas", 0, {"export_kw": 1}, "gas: export range"),
    ("pv", 1, {"output_kw": 31}, "pv: output range"),
    ("pv", 1, {"curtailed_kw": 31}, "pv: curtailment"),
    ("chp", 1, {"fuel_kw": 100}, "chp: operating region"),
    ("chp", 1, {"on": 0, "power_kw": 0}, "chp: operating region"),
    ("chp", 1, {"on": 0.6}, "chp: on or off"),
    ("chp", 0, {"on": 0}, "chp: minimum time"),
    ("chp", 2, {"on": 0}, "chp: minimum time"),
    ("chp", 3, {"on": 0}, "chp: held on"),
    ("chp", 0, {"power_kw": 81}, "chp: ramp"),
    ("chp", 2, {"power_kw": 50}, "chp: ramp"),
    ("boiler", 0, {"heat_kw": 301}, "boiler: load range"),
    ("boiler", 0, {"heat_kw": -1}, "boiler: load range"),
    ("boiler", 2, {"heat_kw": 1}, "boiler: load range"),
    ("pump", 0, {"on": 1, "heat_kw": 9}, "pump: load range"),
    ("pump", 0, {"on": 0, "heat_kw": 20}, "pump: load range"),
    ("chiller", 0, {"cooling_kw": 31}, "chiller: ratio of cooling_kw"),
    ("chiller", 0, {"input_kw": 11, "cooling_kw": 33}, "balance of cooling"),
    ("kalina", 0, {"power_kw": 11}, "kalina: power range"),
    ("kalina", 0, {"power_kw": 5, "heat_kw": 0, "waste_heat_kw": 0}, "kalina: conversion"),
    ("kalina", 0, {"heat_kw": -1}, "kalina: negative input"),
    ("kalina", 0, {"heat_kw": 101}, "use of offer.chp_heat"),
    ("kalina", 0, {"waste_heat_kw": 26}, "use of waste_heat"),
    ("cooler", 0, {"input_kw": 21}, "cooler: input range"),
    ("battery", 0, {"charge_kw": 101}, "battery: charge range"),
    ("battery", 0, {"discharge_kw": 101}, "battery: discharge range"),
    ("battery", 0, {"charge_kw": 9, "discharge_kw": 1}, "battery: charge and discharge at once"),
    ("battery", 0, {"soc": 0.123}, "battery: level"),
    ("battery", 1, {"soc": 0.91}, "battery: band"),
    ("battery", 1, {"soc": 0.09}, "battery: band"),
    ("load_cooling", 0, {"demand_kw": 29}, "load_cooling: demand"),
    ("load_cooling", 0, {"shortfall_kw": 31}, "load_cooling: shortfall range"),
    ("load_cooling", 0, {"surplus_kw": -1}, "load_cooling: surplus range"),
    ("load_electricity", 0, {"demand_kw": 139}, "load_electricity: largest change"),
    ("load_electricity", 0, {"curtailed_kw": 6}, "load_electricity: range of curtailed_kw"),
    ("load_electricity", 0, {"shifted_out_kw": 11}, "load_electricity: range of shifted_out_kw"),
    ("load_electricity", 0, {"switched_heating_kw": 11}, "load_electricity: range of switched_heating_kw"),
    ("load_heat", 0, {"substitution_kw": 1.234}, "balance of substitution.heat"),
]


def test_a_good_plan_passes():
    plant, plan = planned()
    assert audit(plant.site, plan.fields, plant.window) == []


@pytest.mark.parametrize(("name", "step", "changes", "rule"), TAMPERINGS, ids=[row[3] for row in TAMPERINGS])
def test_a_tampered_plan_is_caught_by_the_rule_that_it_breaks(name, step, changes, rule):
    plant, plan = planned()
    fields = deepcopy(plan.fields)
    for field, value in changes.items():
        fields[name][field][step] = value
    findings = audit(plant.site, fields, plant.window)
    assert any(finding.startswith(rule) and "2024-01-15T0" in finding for finding in findings), findings
