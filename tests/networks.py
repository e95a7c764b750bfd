"""Small PyPSA networks, whose random data make the optimum and its prices unique."""

import numpy as np
import pandas as pd


def network(scenarios=None, periods=None, hours=12, seed=0):
    import pypsa

    rng, n = np.random.default_rng(seed), pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=hours, freq="h"))
    if periods:
        n.set_investment_periods(periods)
        n.investment_period_weightings["objective"] = 0.8 ** np.arange(len(periods))
    n.snapshot_weightings["objective"] = 3.0
    buses = pd.Index(["north", "south", "east"])

    def series(names, low, high):
        return pd.DataFrame(rng.uniform(low, high, (len(n.snapshots), len(names))), n.snapshots, names)

    n.add("Carrier", ["AC", "wind", "gas", "battery"], co2_emissions=[0, 0, 0.5, 0])
    n.add("Bus", buses, carrier="AC")
    ends = {"bus0": buses, "bus1": np.roll(buses, 1), "carrier": "AC"}
    n.add("Line", buses + " line", x=[0.1, 0.2, 0.3], r=1e-4, s_nom=[15, 20, 25], **ends)
    n.add("Load", buses, bus=buses, p_set=series(buses, 20, 90))
    wind, gas, grows = buses + " wind", buses + " gas", {"bus": buses, "p_nom_extendable": True}
    available = series(wind, -0.3, 1).clip(lower=0)
    costs = {"capital_cost": [300, 330, 360], "marginal_cost": series(wind, 0, 1)}
    n.add("Generator", wind, carrier="wind", p_max_pu=available, **costs, **grows)
    costs = {"capital_cost": [100, 110, 120], "marginal_cost": series(gas, 40, 60)}
    n.add("Generator", gas, carrier="gas", **costs, **grows)
    n.add("Generator", buses + " shed", bus=buses, p_nom=200, marginal_cost=series(buses + " shed", 500, 600))
    battery = {"max_hours": 3, "efficiency_store": 0.9, "cyclic_state_of_charge": True, "standing_loss": 0.01}
    n.add("StorageUnit", "battery", bus="north", carrier="battery", p_nom=20, marginal_cost=0.3, **battery)
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", constant=45.0 * len(n.snapshots))
    if periods:
        n.generators.loc["north wind", ["build_year", "lifetime"]] = periods[-1], 30
    if scenarios:
        n.set_scenarios(scenarios)
        for table, name, low in ((n.generators_t, "p_max_pu", -0.3), (n.loads_t, "p_set", 0.5)):
            table[name] = table[name] + table[name].mean() * series(table[name].columns, low, 0.3 + low / 2)
        n.generators_t.p_max_pu = n.generators_t.p_max_pu.clip(0, 1)
    return n
