"""Seeded SMPS files that use every feature, with their extensive form worked out in plain Python.

A number is labelled ("A", row, column), ("Q", column, column), ("constant",) or (kind, name).
"""

import itertools
import math
import random
from collections import defaultdict

MODES = {"REPLACE": lambda core, v: v, "ADD": lambda core, v: core + v, "MULTIPLY": lambda core, v: core * v}


class RandomSmps:
    def __init__(self, seed, style, quadratic=False):
        self.rng = rng = random.Random(seed)
        self.stages = rng.randint(2, 4)
        self.maximize = rng.random() < 0.3
        self.columns = {f"X{t}{j}": t for t in range(self.stages) for j in range(rng.randint(1, 3))}
        self.rows = {f"R{t}{i}": t for t in range(self.stages) for i in range(rng.randint(1, 3))}
        self.senses = {row: rng.choice("LGE") for row in self.rows}
        self.labels = [(kind, column) for column in self.columns for kind in ("cost", "lower", "upper")]
        self.labels += [(kind, row) for row in self.rows for kind in ("rhs", "range")] + [("constant",)]
        self.labels += [
            ("A", r, c) for r in self.rows for c in self.columns if self.columns[c] <= self.rows[r]
        ]
        if quadratic:
            self.labels += [("Q", *pair) for pair in itertools.combinations_with_replacement(self.columns, 2)]
        self.core = {
            label: self.draw(label)
            for label in self.labels
            if rng.random() < 0.4
            or label[0] in ("cost", "upper")
            or (label[0] == "Q" and label[1] == label[2])
        }
        self.explicit = rng.random() < 0.4
        later = [label for label in self.labels if self.stage(label) > 0]
        self.uncertain = rng.sample(later, min(len(later), rng.randint(1, 14)))
        self.stoch = ["STOCH"]
        self.levels = self.scenarios() if style == "scenarios" else self.laws()

    def draw(self, label):
        if label[0] == "Q":
            sign = -1 if self.maximize else 1
            return sign * self.rng.choice([1, 40, 50] if label[1] == label[2] else [-2, 1])
        return self.rng.choice([1, 2, 3.5] if label[0] == "upper" else [-3, -1.5, -1, 0, 0.5, 2])

    def stage(self, label):
        return max(((self.columns | self.rows)[name] for name in label[1:]), default=self.stages - 1)

    def line(self, label, value):
        kind, *names = label
        if kind in ("lower", "upper"):
            return f" {kind[:2].upper()} BND {names[0]} {value}"
        start = {"cost": "{0} OBJ", "rhs": "B {0}", "range": "SPAN {0}", "constant": "B OBJ", "A": "{1} {0}"}
        return f"    {start.get(kind, '{0} {1}').format(*names)} {value}"

    def changes(self, labels, mode, end=""):
        values = {label: self.draw(label) for label in labels}
        self.stoch += [self.line(label, value) + end for label, value in values.items()]
        return {label: MODES[mode](self.core.get(label, 0), value) for label, value in values.items()}

    def shares(self, count):
        weights = [self.rng.randint(1, 5) for _ in range(count)]
        return [weight / sum(weights) for weight in weights]

    def laws(self):
        rng, laws, rest = self.rng, defaultdict(list), self.uncertain
        while rest and sum(map(len, laws.values())) < 4:
            size, mode = rng.choice([1, 1, 3, 6]), rng.choice(list(MODES))
            labels, rest = rest[:size], rest[size:]
            needed = min(map(self.stage, labels))
            stage, outcomes = rng.randint(1, needed), []
            period = "" if stage == needed and rng.random() < 0.5 else f"T{stage}"
            self.stoch.append(f"{'INDEP' if size == 1 else 'BLOCKS'} DISCRETE {mode}")
            for p in self.shares(rng.randint(1, 3)):
                if size == 1:
                    outcomes.append((p, self.changes(labels, mode, f" {period} {p}")))
                    continue
                self.stoch.append(f" BL B{len(rest)} T{stage} {p}")
                changed = self.changes([label for label in labels if rng.random() < 0.7], mode)
                outcomes.append((p, (outcomes[0][1] if outcomes else {}) | changed))
            laws[stage].append(outcomes)
        levels = [[(0, 1.0, {})]]
        for stage in range(1, self.stages):
            levels.append([])
            for parent, (_, weight, data) in enumerate(levels[-2]):
                for drawn in itertools.product(*laws[stage]):
                    new = {label: value for _, changed in drawn for label, value in changed.items()}
                    levels[-1].append((parent, weight * math.prod(p for p, _ in drawn), data | new))
        return levels

    def scenarios(self):
        """A node is the sequence of the scenarios that began it and its ancestors."""
        rng, mode = self.rng, self.rng.choice(list(MODES))
        self.stoch.append(f"SCENARIOS DISCRETE {mode}")
        paths, data, masses = [(0,) * self.stages], [{}], defaultdict(float)
        density = rng.choice([0.1, 0.5, 1.0])
        for name, p in enumerate(self.shares(rng.choice([1, 4, 9, 30])), 1):
            parent, stage = rng.randrange(name), rng.randint(1, self.stages - 1)
            self.stoch.append(f" SC S{name} {f'S{parent}' if parent else 'ROOT'} {p} T{stage}")
            labels = [at for at in self.uncertain if self.stage(at) >= stage and rng.random() < density]
            data.append(data[parent] | self.changes(labels, mode))
            paths.append(paths[parent][:stage] + (name,) * (self.stages - stage))
            for length in range(1, self.stages + 1):
                masses[paths[-1][:length]] += p
        nodes = [[(0,)]]
        for length in range(2, self.stages + 1):
            # Under one parent, the scenario that goes on comes before those that branch.
            nodes.append([node for above in nodes[-1] for node in self.branches(masses, above, length)])
        return [
            [(nodes[t - 1].index(node[:-1]) if t else 0, masses[node], data[node[-1]]) for node in level]
            for t, level in enumerate(nodes)
        ]

    @staticmethod
    def branches(nodes, above, length):
        below = [node for node in nodes if len(node) == length and node[:-1] == above]
        return sorted(below, key=lambda node: (node[-1] != above[-1], node[-1]))

    def files(self):
        rows, columns = list(self.rows), list(self.columns)
        time = ["TIME", "PERIODS"]
        if self.explicit:
            time += [f" T{stage}" for stage in range(self.stages)]
            time += ["ROWS", *(f" {row} T{stage}" for row, stage in self.rows.items())]
            time += ["COLUMNS", *(f" {column} T{stage}" for column, stage in self.columns.items())]
            # The periods are interleaved, but each keeps its own order.
            rows.sort(key=lambda name: name[2])
            columns.sort(key=lambda name: name[2])
        else:
            time += [f" X{stage}0 R{stage}0 T{stage}" for stage in range(self.stages)]

        def lines(*kinds):
            return [self.line(label, value) for label, value in self.core.items() if label[0] in kinds]

        core = ["NAME", f"OBJSENSE {'MAX' if self.maximize else 'MIN'}", "ROWS", " N OBJ", " N SPARE"]
        core += [f" {self.senses[row]} {row}" for row in rows]
        core += ["COLUMNS", *sorted(lines("cost", "A"), key=lambda line: columns.index(line.split()[0]))]
        core += ["RHS", " B SPARE 1", *lines("rhs", "constant"), "RANGES", " SPAN SPARE 1", *lines("range")]
        core += ["BOUNDS", *lines("lower", "upper")] + (["QUADOBJ", *lines("Q")] if lines("Q") else [])
        return ["\n".join([*part, "ENDATA\n"]) for part in (core, time, self.stoch)]

    def extensive_form(self):
        """As `support.by_name` gives it."""
        form, count, paths = (
            defaultdict(float, {("maximize",): float(self.maximize)}),
            itertools.count(),
            [[]],
        )
        for stage, level in enumerate(self.levels):
            paths = [[*paths[parent], next(count)] for parent, _, _ in level]
            for path, (_, weight, changes) in zip(paths, level, strict=True):
                data = self.core | changes
                for label in self.labels:
                    if self.stage(label) == stage:
                        self.add(form, label, data, path, weight)
        return form

    def add(self, form, label, data, path, weight):
        kind, value = label[0], data.get(label, 0)
        names = [f"{name}_n{path[(self.columns | self.rows)[name]]}" for name in label[1:]]
        if kind in ("cost", "Q", "constant"):
            form[kind, *sorted(names)] += weight * (-value if kind == "constant" else value)
        elif kind == "rhs":
            sense, span = self.senses[label[1]], data.get(("range", label[1]))
            if sense == "E":
                limits = sorted([value, value + (span or 0)])
            else:
                span = math.inf if span is None else abs(span)
                limits = (value - span, value) if sense == "L" else (value, value + span)
            form["row_lower", *names], form["row_upper", *names] = limits
        elif kind != "range":
            form[kind, *names] = value
