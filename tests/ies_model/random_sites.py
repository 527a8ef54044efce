"""Hypothesis strategies for valid sites and their inputs, with awkward values on purpose."""

import pandas as pd
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st

from ies_model import Site, State
from tests.ies_model.tiny import chp, hold
from tests.support import PATIENCE_S

# No shrinking: each attempt builds a model, so it would take minutes.
SEEDED = settings(
    phases=[Phase.generate],
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
STARTS = ["2024-01-15T00:00Z", "2024-01-31T21:00Z", "2024-03-30T23:00Z", "2024-10-26T23:00Z"]
CARRIERS = ["electricity", "heat", "gas", "cooling"]


def one_of(*values):
    return st.sampled_from(values)


def table(required, **optional):
    """A table of settings. Values may be plain or strategies; each optional key is there half the time."""

    @st.composite
    def draw_table(draw):
        chosen = required | {key: value for key, value in optional.items() if draw(st.booleans())}
        return {
            key: draw(value) if isinstance(value, st.SearchStrategy) else value
            for key, value in chosen.items()
        }

    return draw_table()


SERIES = {
    "load": one_of(80, 0, 0.01, 35, 300, 2500),
    "other_load": one_of(60, 0, 0.5, 150, 900),
    "price": one_of(0.2, -0.5, 0, 0.05, 3),
    "ratio": one_of(3, 0.01, 0.7, 6),
    "limit": one_of(400, 0, 30, 1e9),
    "share": one_of(0.5, 0, 0.2, 1),
    "service": one_of(1, 1, 1, 0),
}
BANDS = {
    "bands": {"low": {"price": 0.1, "hours": ["22:30-02:00"]}, "high": {"price": 1, "hours": ["02:00-22:30"]}}
}
LIMIT = one_of(500, 0, 0.02, 70, 1e9)
RATING = LIMIT | one_of({"series": "limit"}, [{"series": "other_load"}, 20])
DATED = {"dated": [{"value": 0.1}, {"from": "2024-02-01", "value": [0.3, 0.2]}]}
WEEK = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
HOLIDAYS = {
    "bands": {"usual": {"price": 0.4, "weekdays": WEEK}, "free": {"price": 0, "weekdays": ["holiday"]}}
}
NAMED = {"sum": {"spot": {"series": "price"}, "network": BANDS, "levy": DATED}}
PRICE = one_of({"series": "price"}, 0.3, -0.1, 0, BANDS, [{"series": "price"}, HOLIDAYS, DATED], NAMED)
UNLESS_NEGATIVE = {"series": "price", "curve": [[0, 0], [0.01, 0.4]]}
LOAD = one_of({"series": "load"}, {"series": "other_load"}, 50, 0)
FEE = one_of(0.02, 0.7, DATED)
RATE = FEE | st.just(UNLESS_NEGATIVE)
SHARE = one_of(0.1, 0, 0.6, 1)
SETTLEMENT = one_of("day", "month", "year")
OUTAGES = {"in_service": one_of({"series": "service"}, 1), "holds": one_of([], [hold(False, 1, 2)])}
RULES = OUTAGES | {
    "start_cost": one_of(5, 300),
    "stop_cost": 2,
    "min_up_hours": one_of(2, 0.3, 50),
    "min_down_hours": one_of(1.5, 50),
    "ramp_kw_per_hour": one_of(40, 0.1, 1e9),
    "maintenance_per_kwh": RATE,
    "cost_per_hour": one_of(0, 4, {"series": "ratio"}),
    "max_starts_per_day": one_of(None, 0, 1),
}
HOLDS = one_of([hold(True, 0, 2)], [hold(True, 0, 5), hold(False, 1, 2)], [hold(True, 2, 3)])
CHARGE = table(
    {"price_per_kw": FEE},
    hours=["22:30-01:00"],
    weekdays=one_of(["mon", "wed"], ["sun", "holiday"]),
    months=[1, 2, 10],
    interval_minutes=15,
    agreed_kw=60,
    ratchet=table({"share": 0.8}, months=1, of_months=one_of([1], [6, 12])),
    when={"series": "service"},
)
DECLINING = CHARGE.map(
    lambda charge: {
        "first": charge | {"price_per_kw": 0.7},
        "rebate": charge | {"price_per_kw": -0.5, "agreed_kw": 70},
    }
)
BLOCKS = st.lists(
    table({"above_kwh": one_of(100, 0, 5000), "per_kwh": one_of(0.02, -0.05, -2)}), min_size=1, max_size=2
)
BUDGET = table({"full_load_hours": one_of(1.5, 0, 300), "settlement": SETTLEMENT})
BONUS = st.builds(dict.__or__, table({"per_kwh": RATE}, export_per_kwh=RATE), BUDGET | st.just({}))
PART_LOAD = one_of(
    [{"load": 0.4, "factor": 0.7}, {"load": 1, "factor": 1}],
    [{"load": 0.3, "factor": 0.9}, {"load": 0.6, "factor": 1}, {"load": 0.9, "factor": 0.8}],
)


def supply(carrier, price=PRICE):
    limit = LIMIT | st.just({"series": "limit"})
    return table(
        {"type": "supply", "carrier": carrier, "import_max_kw": limit, "price": price},
        export_max_kw=limit,
        export_price=PRICE,
        kwh_per_unit=9.88,
        emission_kg_per_kwh=one_of(0.3, {"series": "ratio"}),
        demand_charge=table({"price_per_kw": FEE}, settlement=SETTLEMENT, expected_peak_kw=90),
        demand_charges=table({"first": CHARGE}, second=CHARGE) | DECLINING,
        energy_blocks=BLOCKS,
        billing_day=one_of(15, 31),
        standing_charge=table({"price": FEE, "settlement": SETTLEMENT}),
        **OUTAGES,
    )


def unit(required, flow, **optional):
    """A unit, with or without a minimum load (which lets it be held on) or a part-load curve."""
    free = table(required | {f"{flow}_max_kw": RATING}, **RULES, **optional)
    rated = {f"{flow}_max_kw": one_of(200, 30, 1e9), f"{flow}_min_kw": 30}
    curved = {f"{flow}_max_kw": one_of(200, {"series": "other_load"}), "part_load": PART_LOAD}
    return (
        free
        | table(required | rated, **(RULES | {"holds": HOLDS}), **optional)
        | table(required | curved, **RULES, **optional, **{f"{flow}_min_kw": 30})
    )


STORAGE = table(
    {
        "type": "storage",
        "carrier": one_of(*CARRIERS),
        "capacity_kwh": one_of(200, 0.01, 1e5),
        "charge_max_kw": RATING,
        "discharge_max_kw": RATING,
    },
    charge_efficiency=one_of(0.9, 0.3),
    discharge_efficiency=0.9,
    loss_per_hour=one_of(0.01, 0.5),
    soc_min=one_of(0.2, 0.5, {"series": "share"}),
    soc_max=one_of(0.8, 0.5, {"series": "ratio", "curve": [[0, 0.1], [5, 1]]}),
    charge_taper=[{"above_soc": 0.4, "max_kw": 60}, {"above_soc": 0.8, "max_kw": 5}],
    max_cycles_per_day=one_of(0.5, 0),
    maintenance_per_kwh=FEE,
    **OUTAGES,
)
POINTS = one_of(
    chp((50, 80, 150), (100, 140, 270))["points"],
    chp((100, 0, 250), (100, 300, 625), (180, 400, 950), (380, 0, 950))["points"],
    chp((0.01, 0.02, 0.03))["points"],
)
CURVES = one_of(
    chp((100, 140, 300), (150, 205, 425), (200, 250, 510))["points"],
    chp((20, 30, 80), (60, 30, 130), (90, 100, 280))["points"],
    chp((50, 80, 150))["points"],
)
CHP = RULES | {
    "holds": HOLDS,
    "waste_heat_recovery": SHARE,
    "derate": one_of(0.9, {"series": "share"}),
    "bonus": BONUS,
    "fuel": "biogas",
    "heat_carrier": "steam",
}
OUTPUTS = one_of({"cooling": {"series": "ratio"}}, {"hydrogen": 0.6, "cooling": 0.2})
DEVICES = table(
    {"grid": supply("electricity", st.just(BANDS))},
    market=supply(one_of(*CARRIERS)),
    gas=supply("gas"),
    sun=table(
        {"type": "renewable", "available_kw": LOAD, "rated_kw": 2500},
        bonus=BONUS,
        carrier=one_of("electricity", "heat", "waste_heat"),
        curtailment_per_kwh=FEE,
        **OUTAGES,
    ),
    chp=table({"type": "chp", "points": POINTS}, **CHP) | table({"type": "chp", "part_load": CURVES}, **CHP),
    boiler=unit(
        {
            "type": "boiler",
            "efficiency": one_of(0.9, 1.1, {"series": "ratio", "curve": [[0, 0.7], [5, 1.1]]}),
        },
        "heat",
        waste_heat_recovery=SHARE,
        fuel="biogas",
        heat_carrier="steam",
    ),
    pump=unit({"type": "heat_pump", "cop": {"series": "ratio"}}, "heat", heat_carrier="steam"),
    converter=unit(
        {"type": "converter", "input": one_of("electricity", "gas", "waste_heat"), "outputs": OUTPUTS},
        "input",
    ),
    kalina=table({"type": "kalina", "efficiency": 0.25, "power_max_kw": LIMIT}, **OUTAGES),
    dump=table({"type": "dump", "carrier": one_of(*CARRIERS)}, input_max_kw=LIMIT, **OUTAGES),
    storage=STORAGE,
    other_storage=STORAGE,
)
ELASTICITY = {"low": {"low": -0.5, "high": 0.1}, "high": {"low": 0.1, "high": -2}}
DEMAND = table(
    {"demand_kw": LOAD},
    max_change=SHARE,
    substitutable_share=SHARE,
    price_response={"supply": "grid", "share": 0.5, "reference_price": 0.4, "elasticity": ELASTICITY},
    shift=table({"max_kw": LIMIT}, window=one_of("23:00-02:00", "00:00-03:00"), compensation_per_kwh=FEE),
    curtail=table({"max_kw": LIMIT, "compensation_per_kwh": FEE}),
)
CARBON = table(
    {"price_per_t": one_of(200, 0, 40, {"series": "ratio", "scale": 30}, DATED)},
    settlement=SETTLEMENT,
    optimize=one_of(True, False),
    ladder=table({"tier_t": one_of(0.1, 25)}, growth=SHARE, reward_growth=SHARE, tiers=one_of(1, 2, 7)),
    quadratic=table({}, grid=[36, -0.38, 0.0034], gas_units=[3, -0.004, 0.001]),
    allowance=table({}, grid_kg_per_kwh=0.8, gas_units_kg_per_kwh=0.4, kg_per_period=5000),
)
CERTIFICATES = table(
    {"price": one_of(150, 0), "quota_share": one_of(0.15, 1)},
    price_ratio=SHARE,
    offset_kg_per_certificate=1200,
    offset_basis="generated",
    settlement=SETTLEMENT,
)
FLOWS = {
    "grid": "export_kw",
    "market": "import_kw",
    "sun": "output_kw",
    "chp": "power_kw",
    "pump": "heat_kw",
    "converter": "cooling_kw",
    "storage": "discharge_kw",
}


@st.composite
def completed(draw, site):
    """Adds what depends on the devices that were drawn."""
    devices, loads = site["devices"], site["loads"]
    if any(device.get("fuel") for device in devices.values()):
        devices["digester"] = draw(supply("biogas"))
    if any(device.get("heat_carrier") for device in devices.values()):
        loads["steam"] = {"demand_kw": draw(LOAD)}
    exported = {device["carrier"] for device in devices.values() if device.get("export_max_kw")}
    for device in devices.values():
        if device.get("carrier", "electricity") not in exported:
            device.get("bonus", {}).pop("export_per_kwh", None)
    weights = table(
        {"grid.import_kw": 1},
        **{f"{name}.{FLOWS[name]}": one_of(1, -1, 0.5) for name in FLOWS if name in devices},
    )
    limit = table({"sum": weights, "max_kw": RATING}, min_kw=-40) | table({"sum": weights, "min_kw": LOAD})
    rivals = [name for name in ("pump", "converter", "storage", "chp", "market") if name in devices][:3]
    exclusions = {"one": {"devices": rivals}} if len(rivals) > 1 else {}
    site["solver"] = {"time_limit_s": PATIENCE_S}
    return Site.model_validate(site | draw(table({}, limits=table({"shared": limit}), exclusions=exclusions)))


SITES = table(
    {
        "holidays": one_of("DE-BB", ["2024-01-15", "2024-02-01"]),  # DE-BB has Easter Sunday, a start
        "timezone": one_of("Europe/Berlin", "UTC", "Asia/Kathmandu"),
        "horizon": one_of(
            *({"hours": h, "step_minutes": m} for h, m in [(5, 60), (1, 60), (3, 30), (2, 15)])
        ),
        "devices": DEVICES,
        "loads": table({"electricity": DEMAND, "heat": DEMAND}, gas=DEMAND, cooling=DEMAND),
    },
    substitutions=table(
        {"heating": table({"from": "electricity", "to": "heat", "ratio": 2.8}, compensation_per_kwh=FEE)}
    ),
    carbon=CARBON,
    certificates=CERTIFICATES,
    penalty_per_kwh=one_of(1000, 5),
).flatmap(completed)

OUTPUT = one_of(60, 0, 0.5, 5000)
DEVICE_STATE = table(
    {},
    soc=one_of(0.5, 0, 0.1, 0.95, 1),
    on=True,
    hours_in_state=one_of(0, 0.6, 200),
    power_kw=OUTPUT,
    heat_kw=OUTPUT,
    input_kw=OUTPUT,
    in_service=one_of(True, True, True, False),
    peak_kw=OUTPUT,
    month_import_kwh=OUTPUT,
    mean_import_kw=one_of(0.5, 60),
    owed_kwh=one_of(20, -20, 1e4),
    starts_today=1,
    cycles_today=0.3,
    bonus_hours=one_of(1, 299.5),
    bonus_outlook=[{"full_load_hours": 1, "per_kwh": 0.3}, {"full_load_hours": 500, "per_kwh": 0.01}],
    **{"peak_kw.first": OUTPUT, "peak_1_back_kw.first": OUTPUT, "unbilled.first": 1},
)


@st.composite
def inputs(draw, site):
    """A forecast and a state for a site."""
    count = site.horizon.steps
    times = pd.date_range(draw(one_of(*STARTS)), periods=count, freq=f"{site.horizon.step_minutes}min")
    columns = {name: draw(st.lists(SERIES[name], min_size=count, max_size=count)) for name in site.series}
    state = table(
        {"devices": table({}, **dict.fromkeys(site.components, DEVICE_STATE))},
        carbon=table({}, position_kg=one_of(150, -150, 1e6, -1e6), rate_kg_per_hour=one_of(20, -20)),
        certificates=table({}, position=one_of(1, -1, 1e4), rate_per_hour=0.1),
    )
    return pd.DataFrame(columns, index=times, dtype=float), State.model_validate(draw(state))


def minimised(site, plan):
    """The part of a plan's cost that its objective holds."""
    return plan.cost.total - (0 if site.carbon.optimize else plan.cost.carbon)
