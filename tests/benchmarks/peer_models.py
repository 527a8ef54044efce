"""The benchmark's plant as PyPSA and oemof.solph would state it.

Each function plans one day and returns its cost.
`site` is the site file as a dictionary, and `day` has a column for each signal, already scaled.
"""

import numpy as np
import pandas as pd


def _common_inputs(site, day):
    """The devices, the prices of power and gas with carbon included, and the storage devices."""
    devices = site["devices"]
    carbon_per_kg = site["carbon"]["price_per_t"] / 1000
    import_price = day["import_price"] + carbon_per_kg * day["grid_kg_per_kwh"]
    gas_price = devices["gas"]["price"] + carbon_per_kg * devices["gas"]["emission_kg_per_kwh"]
    storages = {name: device for name, device in devices.items() if device["type"] == "storage"}
    return devices, import_price, gas_price, storages


def _min_soc(storage, count):
    """The lowest state of charge allowed in each step. The last is `soc_final`."""
    return np.append(np.full(count - 1, storage.get("soc_min", 0)), storage["soc_final"])


def _add_engine(network, name, chp, state, hours):
    """Add a CHP as a committable link, and return whether it needs a second link.

    A link has one efficiency. Where the engine's changes with its load, the second gives what is above the
    minimum load.
    """
    minimum, full = chp["points"]
    has_varying_efficiency = not np.isclose(
        minimum["power_kw"] / minimum["fuel_kw"], full["power_kw"] / full["fuel_kw"]
    )

    def add(link, point, **options):
        power, heat = (point[flow] / point["fuel_kw"] for flow in ("power_kw", "heat_kw"))
        buses = {
            "bus0": "gas",
            "bus1": "electricity",
            "bus2": "heat",
            "efficiency": power,
            "efficiency2": heat,
        }
        wear = chp["maintenance_per_kwh"] * power
        network.add("Link", link, p_nom=point["fuel_kw"], marginal_cost=wear, **buses, **options)

    steps_before = round(state.get("hours_in_state", 24) / hours)
    is_on = state.get("on", False)
    add(
        name,
        minimum if has_varying_efficiency else full,
        committable=True,
        p_min_pu=1 if has_varying_efficiency else minimum["fuel_kw"] / full["fuel_kw"],
        start_up_cost=chp["start_cost"],
        min_up_time=round(chp["min_up_hours"] / hours),
        min_down_time=round(chp["min_down_hours"] / hours),
        up_time_before=steps_before if is_on else 0,
        down_time_before=0 if is_on else steps_before,
    )
    if has_varying_efficiency:
        add(f"{name} more", {flow: full[flow] - minimum[flow] for flow in full})
    return has_varying_efficiency


def plan_with_pypsa(site, day, state=None, time_limit_s=np.inf):
    """The day's cost by PyPSA. `state` is by device, as in iesd."""
    import pypsa

    state = state or {}
    hours = site["horizon"]["step_minutes"] / 60
    devices, import_price, gas_price, storages = _common_inputs(site, day)
    grid, boiler, pump = (devices[name] for name in ("grid", "boiler", "heat_pump"))
    network = pypsa.Network()
    network.set_snapshots(day.index)
    network.snapshot_weightings = network.snapshot_weightings * hours
    network.add("Bus", ["electricity", "heat", "gas", *storages])
    network.add("Load", "electric", bus="electricity", p_set=day["electric_load"])
    network.add("Load", "heat", bus="heat", p_set=day["heat_load"])
    network.add(
        "Generator", "import", bus="electricity", p_nom=grid["import_max_kw"], marginal_cost=import_price
    )
    network.add(
        "Generator",
        "export",
        bus="electricity",
        p_nom=grid["export_max_kw"],
        p_min_pu=-1,
        p_max_pu=0,
        marginal_cost=day["export_price"],
    )
    network.add("Generator", "gas", bus="gas", p_nom=devices["gas"]["import_max_kw"], marginal_cost=gas_price)
    network.add("Generator", "pv", bus="electricity", p_nom=1, p_max_pu=day["pv"])
    engines = {name: device for name, device in devices.items() if device["type"] == "chp"}
    with_second_link = [
        name for name, chp in engines.items() if _add_engine(network, name, chp, state.get(name, {}), hours)
    ]
    network.add(
        "Link",
        "boiler",
        bus0="gas",
        bus1="heat",
        efficiency=boiler["efficiency"],
        p_nom=boiler["heat_max_kw"] / boiler["efficiency"],
    )
    network.add(
        "Link",
        "heat_pump",
        bus0="electricity",
        bus1="heat",
        efficiency=day["cop"],
        p_nom=pump["heat_max_kw"],
        p_max_pu=1 / day["cop"],
        marginal_cost=pump["maintenance_per_kwh"] * day["cop"],
    )
    for name, storage in storages.items():
        wear = storage.get("maintenance_per_kwh", 0)
        discharge_efficiency = storage["discharge_efficiency"]
        # PyPSA takes no loss from the initial state of charge.
        loss = storage.get("loss_per_hour", 0)
        soc = state.get(name, {}).get("soc", storage["soc_final"])
        network.add(
            "Store",
            name,
            bus=name,
            e_nom=storage["capacity_kwh"],
            e_max_pu=storage.get("soc_max", 1),
            standing_loss=loss,
            e_initial=soc * storage["capacity_kwh"] * (1 - loss) ** hours,
            e_min_pu=pd.Series(_min_soc(storage, len(day)), day.index),
        )
        network.add(
            "Link",
            f"{name} in",
            bus0=storage["carrier"],
            bus1=name,
            p_nom=storage["charge_max_kw"],
            efficiency=storage["charge_efficiency"],
            marginal_cost=wear,
        )
        network.add(
            "Link",
            f"{name} out",
            bus0=name,
            bus1=storage["carrier"],
            p_nom=storage["discharge_max_kw"] / discharge_efficiency,
            efficiency=discharge_efficiency,
            marginal_cost=wear * discharge_efficiency,
        )

    def more_only_while_on(network, _):
        for name in with_second_link:
            more = network.model["Link-p"].sel(name=f"{name} more", drop=True)
            on = network.model["Link-status"].sel(name=name, drop=True)
            network.model.add_constraints(more <= network.links.p_nom[f"{name} more"] * on, name=f"{name} on")

    options = {"mip_rel_gap": 1e-4, "output_flag": False, "threads": 1, "time_limit": float(time_limit_s)}
    network.optimize(
        solver_name="highs",
        io_api="direct",
        solver_options=options,
        include_objective_constant=False,
        extra_functionality=more_only_while_on,
    )
    assert len(network.links_t.p0) == len(day)
    return float(network.objective)


def plan_with_solph(site, day):
    import pyomo.environ as pyomo
    from oemof import solph
    from oemof.solph.components import Converter, GenericStorage, Sink, Source

    def flow(capacity=None, cost=0, **options):
        return solph.Flow(nominal_capacity=capacity, variable_costs=cost, **options)

    devices, import_price, gas_price, storages = _common_inputs(site, day)
    grid, chp, boiler, pump = (devices[name] for name in ("grid", "chp", "boiler", "heat_pump"))
    minimum, full = chp["points"]
    system = solph.EnergySystem(timeindex=pd.date_range(day.index[0], periods=len(day) + 1, freq="h"))
    buses = {name: solph.Bus(label=f"{name} bus") for name in ("electricity", "heat", "gas")}
    power, heat, gas = buses.values()
    column = {name: values.to_numpy() for name, values in day.items()}
    switching = solph.NonConvex(
        startup_costs=chp["start_cost"],
        minimum_uptime=chp["min_up_hours"],
        minimum_downtime=chp["min_down_hours"],
    )
    chp_power = flow(
        full["power_kw"],
        chp["maintenance_per_kwh"],
        minimum=minimum["power_kw"] / full["power_kw"],
        nonconvex=switching,
    )
    system.add(
        *buses.values(),
        Sink(label="electric", inputs={power: flow(1, fix=column["electric_load"])}),
        Sink(label="heat", inputs={heat: flow(1, fix=column["heat_load"])}),
        Source(label="import", outputs={power: flow(grid["import_max_kw"], import_price.to_numpy())}),
        Sink(label="export", inputs={power: flow(grid["export_max_kw"], -column["export_price"])}),
        Source(label="gas", outputs={gas: flow(devices["gas"]["import_max_kw"], gas_price)}),
        Source(label="pv", outputs={power: flow(1, maximum=column["pv"])}),
        Converter(
            label="chp",
            inputs={gas: flow()},
            outputs={power: chp_power, heat: flow()},
            conversion_factors={
                power: full["power_kw"] / full["fuel_kw"],
                heat: full["heat_kw"] / full["fuel_kw"],
            },
        ),
        Converter(
            label="boiler",
            inputs={gas: flow()},
            outputs={heat: flow(boiler["heat_max_kw"])},
            conversion_factors={heat: boiler["efficiency"]},
        ),
        Converter(
            label="heat_pump",
            inputs={power: flow()},
            outputs={heat: flow(pump["heat_max_kw"], pump["maintenance_per_kwh"])},
            conversion_factors={heat: column["cop"]},
        ),
    )
    for name, storage in storages.items():
        bus = buses[storage["carrier"]]
        wear = storage.get("maintenance_per_kwh", 0)
        system.add(
            GenericStorage(
                label=name,
                inputs={bus: flow(storage["charge_max_kw"], wear)},
                outputs={bus: flow(storage["discharge_max_kw"], wear)},
                nominal_capacity=storage["capacity_kwh"],
                initial_storage_level=storage["soc_final"],
                balanced=False,
                loss_rate=storage.get("loss_per_hour", 0),
                min_storage_level=_min_soc(storage, len(day) + 1),
                max_storage_level=storage.get("soc_max", 1),
                inflow_conversion_factor=storage["charge_efficiency"],
                outflow_conversion_factor=storage["discharge_efficiency"],
            )
        )
    model = solph.Model(system)
    # Pyomo's in-memory interface and plain variable values: solph's quickest way to a result.
    del model.dual, model.rc
    pyomo.SolverFactory("appsi_highs").solve(model, options={"mip_rel_gap": 1e-4, "threads": 1})
    assert all(variable.value is not None for variable in model.flow.values())
    return float(pyomo.value(model.objective))
