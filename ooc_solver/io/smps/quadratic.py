"""Share a quadratic objective among the periods so that each node's part stays convex.

A term of two periods belongs to the later one. Alone there it is indefinite, so it takes terms of the
earlier period with it. That changes nothing, as the probabilities of a node's children sum to one.
"""

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.io.smps import entries as en


def place_terms(keys: Ints, values: Floats, random: Bools, of_columns: Ints) -> tuple[Ints, Floats, Ints]:
    """The keys, values and periods of the terms. Pieces of diagonal terms come after those given."""
    first, second = en.indices(keys)
    periods = np.maximum(of_columns[first], of_columns[second])
    crossing = of_columns[first] != of_columns[second]
    if not crossing.any():
        return keys, values, periods

    width, diagonal = len(of_columns), first == second
    groups = _groups(first, second, width)
    sizes = np.where(diagonal, 0.0, np.abs(values))
    needs = np.bincount(first, sizes, width) + np.bincount(second, sizes, width)
    squares = np.bincount(first[diagonal], values[diagonal], width)
    weak = np.abs(squares) < needs * (1 - 1e-14)

    # In general, all terms that hang together go to the last period among them.
    whole = np.isin(groups, groups[crossing]) & np.isin(groups, groups[weak[first] | weak[second] | random])
    latest = np.zeros(width, int)
    np.maximum.at(latest, groups, periods)
    periods = np.where(whole, latest[groups], periods)

    # Where the diagonal dominates, |Q_ij| of Q_ii is enough, and no column is carried further than it must.
    split = crossing & ~whole
    early = np.where(of_columns[first] < of_columns[second], first, second)[split]
    pieces, index = np.unique(np.stack([early, periods[split]]), axis=1, return_inverse=True)
    shares = np.copysign(np.bincount(index.ravel(), sizes[split]), squares[pieces[0]])
    rest = squares - np.bincount(pieces[0], shares, width)
    rest[np.abs(rest) <= 1e-13 * np.abs(squares)] = 0
    return (
        np.concatenate([keys, en.key(en.QUADRATIC, pieces[0], pieces[0])]),
        np.concatenate([np.where(diagonal, rest[first], values), shares]),
        np.concatenate([periods, pieces[1]]),
    )


def _groups(first: Ints, second: Ints, width: int) -> Ints:
    """The connected component of each term."""
    from scipy.sparse import coo_array, csgraph  # slow to import, and seldom needed

    graph = coo_array((np.ones(len(first)), (first, second)), shape=(width, width))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1][first])
