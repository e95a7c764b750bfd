"""The tutorial's fuel dealer as a function of its parameters, for `configs/pipelines/prices.toml`."""

import numpy as np

import ooc_solver as ooc


def build(winters=200, resale=20, seed=0):
    fuels, model = ["gas", "oil"], ooc.Model("dealer")
    october = model.stage("October")
    stock = october.variable("stock", fuels, cost=[50, 60])
    october.constraint("tanks", stock.sum() <= 400)

    january = model.stage("January")
    demand, price = january.random("demand", fuels), january.random("price", fuels)
    bought = january.variable("bought", fuels, cost=price)
    left = january.variable("left", fuels, cost=-resale)
    january.constraint("supply", stock + bought - left == demand)

    cold = np.random.default_rng(seed).lognormal(0, 0.3, (winters, 1))
    january.outcomes({"demand": cold * [200, 130], "price": cold * [75, 80]})
    return model


if __name__ == "__main__":
    result = ooc.solve(build().build())
    print(f"{result.status}: expected cost {result.objective:,.0f}")
