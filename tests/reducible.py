"""Seeded trees that each family of presolve's rules applies to."""

import numpy as np

from ooc_solver.model.nodes import Node, from_nodes

ITEMS, INF = 16, np.inf


def emissions(seed, *, holding=False, inflow=False, rates=False, mixed=False, unlikely=False, stages=3):
    """Totals of each activity, limited at the leaves through three shared sums."""
    rng = np.random.default_rng(seed)
    sums = rng.integers(1, 5, (3, ITEMS)) * (rng.random((3, ITEMS)) < 0.8)
    limits = rng.integers(1, 4, (12, 3)) @ sums if mixed else sums
    held, nodes = rng.uniform(0, 0.3, ITEMS) * holding, []

    def grow(name, parent, probability, stage):
        rate = rng.uniform(0.5, 1.5, ITEMS) if rates else np.ones(ITEMS)
        W, T = (
            np.hstack([np.eye(ITEMS), -np.diag(rate)]),
            np.hstack([-np.eye(ITEMS), np.zeros((ITEMS, ITEMS))]),
        )
        lower = upper = rng.uniform(0, 0.2, ITEMS) * inflow
        if stage == stages - 1:
            W = np.vstack([W, np.hstack([limits, 0 * limits])])
            T = np.vstack([T, np.zeros((len(limits), 2 * ITEMS))])
            lower = np.append(lower, np.full(len(limits), -np.inf))
            upper = np.append(upper, limits.sum(axis=1) * stages * rng.uniform(0.3, 0.6, len(limits)))
        data = dict(W=W, row_lower=lower, row_upper=upper, **({"T": T} if stage else {}))
        cost = np.append(held, -rng.uniform(1, 3, ITEMS))
        bounds = np.append(np.full(ITEMS, np.inf), rng.uniform(0.5, 2, ITEMS))
        nodes.append(Node(name, parent, probability, cost=cost, upper=bounds, **data))
        if stage < stages - 1:
            for child, share in enumerate((0.7, 0.3, 0.0) if unlikely else (0.7, 0.3)):
                grow(f"{name}.{child}", name, share, stage + 1)

    grow("root", None, 1.0, 0)
    return from_nodes(nodes)


def small_rules(seed, sign):
    """Each leaf has a fixed, an empty and a dominated column, and singleton, empty and redundant rows."""
    rng = np.random.default_rng(seed)
    W = [
        [1, 1, 2, 0, 1],  # the one row that stays
        [2, 0, 0, 0, 0],
        [0, -4, 0, 0, 0],
        [0, 3, 0, 0, 0],
        [0, 0, 0, 0, 0],
        [1, 1, 0, 0, 0],
    ]
    nodes = [Node("root", cost=[sign * 0.5], upper=[4.0])]
    for leaf in range(6):
        limits = dict(
            row_lower=[-np.inf, rng.uniform(0, 1), -rng.uniform(4, 20), rng.uniform(0, 2), -1, -np.inf],
            row_upper=[rng.uniform(5, 9), rng.uniform(1, 9), np.inf, np.inf, 0, 11],
        )
        cost = sign * np.array([rng.uniform(-2, 1), rng.uniform(-2, 1), 3, -1, rng.uniform(1, 2)])
        bounds = dict(lower=[0, 0, 1.5, -1, 0], upper=[rng.uniform(1, 4), 3, 1.5, 2, np.inf])
        T = [[-1.0]] + [[0.0]] * 5
        nodes.append(Node(f"leaf {leaf}", "root", 1 / 6, cost=cost, W=W, T=T, **limits, **bounds))
    return from_nodes(nodes, maximize=sign < 0)


def plant(seed, *, stages=4, sign=1, quadratic=False, unlikely=False, growth=(1.0, 1.0)):
    """Rows hand a capacity down, and it limits a flow both ways and, times the sun, a supply.

    The columns are the capacity, the flow, the supply, a purchase and a stock, which is a true state.
    """
    rng, nodes = np.random.default_rng(seed), []

    def grow(name, parent, probability, stage):
        sun, demand = rng.choice([0, 0, 0.4, 0.9]), rng.uniform(2, 9)
        rows = [  # W, T on the capacity and the stock, and the limits
            ([2, 0, 0, 0, 0], [-2, 0], *[2 * rng.uniform(*growth) if stage else 4] * 2),
            ([-1, 1, 0, 0, 0], [0, 0], -INF, 0),
            ([0, -1, 0, 0, 0], [-0.5, 0], -INF, 0),
            ([0, 0, 1, 0, 0], [-sun, 0], -INF, 0),
            ([0, 0, -2, 0, 0], [rng.uniform(0.5, 1), 0], -rng.uniform(0, 2), INF),
            ([rng.uniform(0, 0.2), 1, 1, 1, -1], [rng.uniform(0, 0.2), 0.9], demand, demand),
        ]
        W, seen, lower, upper = map(np.array, zip(*rows, strict=True))
        T = np.zeros(W.shape)
        T[:, [0, 4]] = seen
        Q = np.zeros((5, 5))
        Q[:2, :2] = quadratic * np.array([[1, 0.3], [0.3, 0.5]])
        cost = np.array([0.7, rng.uniform(-3, 8), 0.1, rng.uniform(3, 6), 0.2])
        data = dict(
            cost=sign * cost, Q=sign * Q, W=W, T=T if stage else None, row_lower=lower, row_upper=upper
        )
        bounds = dict(lower=[0, -INF, 0, 0, 0], upper=[INF, INF, INF, INF, 3])
        nodes.append(Node(name, parent, probability, **data, **bounds))
        if stage < stages - 1:
            for child, share in enumerate((0.7, 0.0, 0.3) if unlikely else (0.7, 0.3)):
                grow(f"{name}.{child}", name, share, stage + 1)

    grow("root", None, 1.0, 0)
    return from_nodes(nodes, maximize=sign < 0)
