"""The split form's matrices at an interior point, built densely as the paper writes them."""

from collections import defaultdict
from itertools import islice, pairwise

import numpy as np
from scipy.linalg import block_diag

from kkt.explicit import opened
from ooc_solver.ipm import loop
from ooc_solver.ipm.planning import set_up
from ooc_solver.kkt.regularisation import Regularisation, Schedule
from ooc_solver.model.validation import survey
from ooc_solver.options import Options
from ooc_solver.transforms.scaling import choose_scaling

REGULARISATION = Regularisation(primal=1e-2, dual=1e-3)  # so that dense inverses are accurate


def _dense(matrix, node, shape):
    out = np.zeros(shape)
    out[matrix.rows, matrix.columns] = matrix.table[matrix.variant[node]]
    return out


class SplitSystem:
    """At the solver's third point. The matrices are weighted by probability, unlike the solver's own."""

    def __init__(self, problem, **options):
        found = survey(problem)
        setup = set_up(problem, found.equalities, Options(2**32, threads=1, linking="pcg", **options))
        self.linking, self.links, self.nodes = setup.backend, setup.backend.links, {}
        with opened(setup, choose_scaling(problem, found)) as self.run:
            newton = self.run.newton
            point = list(islice(loop.iterate(newton, newton.start()), 2))[-1].point
            preconditioner = self.linking.preconditioner
            self._collect, preconditioner.collect = preconditioner.collect, self._note
            self.linking._sharing.regularise_free_states(0.0)
            newton.system.schedule = Schedule(REGULARISATION)
            newton.refactor()
            self.linking.complete(self.run.executor.run, newton.matrix, point.progress)
        self._assemble()

    def _note(self, nodes, terms, copy_theta, state_theta):
        self._collect(nodes, terms, copy_theta, state_theta)
        shape = self.links.shapes[nodes.class_index]
        for node in range(nodes.size):
            theta = np.maximum(np.append(terms.theta[node], copy_theta[node]), 1e-30)
            compact = theta[shape.states].copy()
            theta[shape.states] = np.maximum(state_theta[node], 1e-30)
            T = _dense(terms.T, node, (shape.rows, shape.T.columns.max(initial=0) + 1))[:, shape.border]
            Q = np.tril(_dense(terms.Q, node, (len(theta),) * 2), -1) * terms.q_scale[node]
            N = np.hstack([_dense(terms.W, node, (shape.rows, shape.columns)), T])
            self.nodes[nodes.class_index, nodes.segment.start + node] = (
                N,
                theta,
                Q + Q.T,
                terms.delta[node],
                compact,
            )

    def _assemble(self):
        links, keys = self.links, sorted(self.nodes)
        blocks, masses = (
            [self.nodes[key] for key in keys],
            [links.path_probability[kind][node] for kind, node in keys],
        )
        first = dict(zip(keys, np.cumsum([0] + [len(block[1]) for block in blocks]), strict=False))
        self.N = block_diag(*(block[0] for block in blocks))
        self.Q = block_diag(*(mass * block[2] for mass, block in zip(masses, blocks, strict=True)))
        self.theta = np.concatenate([block[1] / mass for mass, block in zip(masses, blocks, strict=True)])
        self.delta = np.concatenate(
            [np.full(len(b[0]), b[3] / m) for m, b in zip(masses, blocks, strict=True)]
        )
        self.compact_D, self.copies_of, pairs, mass = {}, defaultdict(list), [], []
        for kind, node in keys:
            shape = links.shapes[kind]
            own = links.path_probability[kind][node] / self.nodes[kind, node][4]
            self.compact_D |= dict(zip(first[kind, node] + shape.states, own, strict=True))
            for place, state in enumerate(shape.border):
                above = links.above[kind]
                x = first[above, links.siblings[kind].parent[node]] + links.shapes[above].states[state]
                pairs.append((x, first[kind, node] + shape.columns + place))
                self.copies_of[x].append(pairs[-1][1])
                mass.append(links.path_probability[kind][node])
        self.path_probability, identity = np.array(mass), np.eye(len(self.theta))
        self.R = np.array([identity[u] - identity[x] for x, u in pairs])
        chains = [[x, *copies] for x, copies in self.copies_of.items()]
        self.chained = np.array([identity[a] - identity[b] for c in chains for a, b in pairwise(c)])

    def E(self, R):
        return R * self.theta @ R.T

    def S(self):
        """E - C' B^-1 C, with Theta a full matrix where Q couples columns."""
        root = np.sqrt(self.theta)
        theta = root[:, None] * np.linalg.inv(np.eye(len(root)) + root[:, None] * self.Q * root) * root
        B, C = self.N @ theta @ self.N.T + np.diag(self.delta), self.N @ theta @ self.R.T
        return self.R @ theta @ self.R.T - C.T @ np.linalg.solve(B, C)

    def multiply(self, multipliers, out):
        self.linking.multiply(self.run.executor.run, multipliers, out)

    def matrix_of(self, operator):
        given, out, columns = self.links.on_copies(), self.links.on_copies(), []
        for column in np.eye(len(self.path_probability)):
            given.flat[:] = column
            operator(given, out)
            columns.append(out.flat.copy())
        return np.transpose(columns)

    def product(self):
        return self.matrix_of(self.multiply) / self.path_probability

    def inverse(self, solve=None):
        return self.path_probability[:, None] * self.matrix_of(solve or self.linking.preconditioner.solve)
