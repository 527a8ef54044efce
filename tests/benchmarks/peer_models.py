"""The benchmark's plant as PyPSA and oemof.solph would state it.

Each function plans one day and returns its cost.
`site` is the site file as a dictionary, and `day` has a column for each signal, already scaled.
"""

import numpy as np
import pandas as pd


def _parts(site, day):
    devices, carbon_per_kg = site["devices"], site["carbon"]["price_per_t"] / 1000
    import_price = day["import_price"] + carbon_per_kg * day["grid_kg_per_kwh"]
    gas_price = devices["gas"]["price"] + carbon_per_kg * devices["gas"]["emission_kg_per_kwh"]
    stores = {name: device for name, device in devices.items() if device["type"] == "storage"}
    return devices, import_price, gas_price, stores


def _lowest_levels(store, count):
    return np.append(np.full(count - 1, store.get("soc_min", 0)), store["soc_final"])


def plan_with_pypsa(site, day):
    import pypsa

    devices, import_price, gas_price, stores = _parts(site, day)
    grid, chp, boiler, pump = (devices[name] for name in ("grid", "chp", "boiler", "heat_pump"))
    least, full = chp["points"]
    network = pypsa.Network()
    network.set_snapshots(day.index)
    network.add("Bus", ["electricity", "heat", "gas", *stores])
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
    power_share = full["power_kw"] / full["fuel_kw"]
    network.add(
        "Link",
        "chp",
        bus0="gas",
        bus1="electricity",
        bus2="heat",
        p_nom=full["fuel_kw"],
        efficiency=power_share,
        efficiency2=full["heat_kw"] / full["fuel_kw"],
        committable=True,
        p_min_pu=least["fuel_kw"] / full["fuel_kw"],
        start_up_cost=chp["start_cost"],
        min_up_time=chp["min_up_hours"],
        min_down_time=chp["min_down_hours"],
        up_time_before=0,
        down_time_before=24,
        marginal_cost=chp["maintenance_per_kwh"] * power_share,
    )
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
    for name, store in stores.items():
        wear, out = store.get("maintenance_per_kwh", 0), store["discharge_efficiency"]
        # PyPSA takes no loss from the initial level.
        loss = store.get("loss_per_hour", 0)
        network.add(
            "Store",
            name,
            bus=name,
            e_nom=store["capacity_kwh"],
            e_max_pu=store.get("soc_max", 1),
            standing_loss=loss,
            e_initial=store["soc_final"] * store["capacity_kwh"] * (1 - loss),
            e_min_pu=pd.Series(_lowest_levels(store, len(day)), day.index),
        )
        network.add(
            "Link",
            f"{name} in",
            bus0=store["carrier"],
            bus1=name,
            p_nom=store["charge_max_kw"],
            efficiency=store["charge_efficiency"],
            marginal_cost=wear,
        )
        network.add(
            "Link",
            f"{name} out",
            bus0=name,
            bus1=store["carrier"],
            p_nom=store["discharge_max_kw"] / out,
            efficiency=out,
            marginal_cost=wear * out,
        )
    options = {"mip_rel_gap": 1e-4, "output_flag": False, "threads": 1}
    network.optimize(
        solver_name="highs", io_api="direct", solver_options=options, include_objective_constant=False
    )
    assert len(network.links_t.p0) == len(day)
    return float(network.objective)


def plan_with_solph(site, day):
    import pyomo.environ as pyomo
    from oemof import solph
    from oemof.solph.components import Converter, GenericStorage, Sink, Source

    def flow(capacity=None, cost=0, **options):
        return solph.Flow(nominal_capacity=capacity, variable_costs=cost, **options)

    devices, import_price, gas_price, stores = _parts(site, day)
    grid, chp, boiler, pump = (devices[name] for name in ("grid", "chp", "boiler", "heat_pump"))
    least, full = chp["points"]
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
        minimum=least["power_kw"] / full["power_kw"],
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
    for name, store in stores.items():
        bus, wear = buses[store["carrier"]], store.get("maintenance_per_kwh", 0)
        system.add(
            GenericStorage(
                label=name,
                inputs={bus: flow(store["charge_max_kw"], wear)},
                outputs={bus: flow(store["discharge_max_kw"], wear)},
                nominal_capacity=store["capacity_kwh"],
                initial_storage_level=store["soc_final"],
                balanced=False,
                loss_rate=store.get("loss_per_hour", 0),
                min_storage_level=_lowest_levels(store, len(day) + 1),
                max_storage_level=store.get("soc_max", 1),
                inflow_conversion_factor=store["charge_efficiency"],
                outflow_conversion_factor=store["discharge_efficiency"],
            )
        )
    model = solph.Model(system)
    # Pyomo's in-memory interface and plain variable values: solph's quickest way to a result.
    del model.dual, model.rc
    pyomo.SolverFactory("appsi_highs").solve(model, options={"mip_rel_gap": 1e-4, "threads": 1})
    assert all(variable.value is not None for variable in model.flow.values())
    return float(pyomo.value(model.objective))
