"""The tables and keys of a config."""

from typing import Any, Literal

from pydantic import Field

from ooc_solver.io.toml import Table
from ooc_solver.options import Options
from ooc_solver.risk.settings import Risk


class Generate(Table):
    model: Literal["snd", "rm", "inventory", "portfolio"]
    stages: int = 4
    branches: int = 4
    seed: int = 0


class Snd(Generate):
    operational: int = 10
    plants: int = 40
    suppliers: int = 2000
    customers: int = 4000
    quadratic: bool = False
    distinct: bool = False


class Rm(Generate):
    stages: int = 5
    branches: int = 5
    products: int = 800
    resources: int = 100
    tight: bool = False


class Inventory(Generate):
    items: int = 20
    limits: int = 3


class Portfolio(Table):
    model: Literal["portfolio"]
    outcomes: list[int] = Field(default_factory=lambda: [100, 100])
    days: int | list[int] | None = None
    securities: int | None = None
    returns: str | None = None
    terms: str | None = None
    decimal: str | None = None
    budget: float = 2e6
    risk_aversion: float | list[float] | None = None
    discount: float = 1.0
    dependence: float = 0.1
    trade_pieces: int = 4
    downside_pieces: int = 1
    seed: int = 0


class Import(Table):
    core: str
    time: str | None = None
    stoch: str | None = None
    normalize: bool = False
    relax: bool = False


class Problem(Table):
    store: str
    normalize: bool = False


class Solve(Table):
    memory: str | int | None = None
    threads: int | None = None
    tol: float = Options.tol
    method: str = Options.method
    cuts: int | str = Options.cuts
    cut_age: int = Options.cut_age
    order: str = Options.order
    two_stage: bool = Options.two_stage
    linking: str = Options.linking
    preconditioner: str = Options.preconditioner
    series_terms: int = Options.series_terms
    pcg_schedule: list[float] | None = None
    presolve: bool = Options.presolve
    chunk_size: str | int | None = None
    max_iterations: int = Options.max_iterations
    time_limit: float | None = None
    scratch: str | None = None
    scheduler: str | None = None


class Verify(Table):
    enabled: bool = True
    tol: float | None = Field(None, gt=0, lt=1)


class Export(Table):
    enabled: bool = True
    split: bool = False


class Output(Table):
    folder: str | None = None
    summary: str = Field("summary.csv", pattern=r"(?i)^[^/\\]+\.(csv|jsonl)$")
    events: str | None = None


MODELS: dict[Any, type[Table]] = {"snd": Snd, "rm": Rm, "inventory": Inventory, "portfolio": Portfolio}
SOURCES: dict[str, type[Table]] = {"generate": Generate, "import": Import, "problem": Problem}
STEPS: dict[str, type[Table]] = {"solve": Solve, "verify": Verify, "export": Export}
TABLES: dict[str, type[Table]] = SOURCES | STEPS | {"risk": Risk, "output": Output}

# A run may go on with other values of these, so they tell runs apart only if they are swept.
MEANS = {"memory", "threads", "chunk_size", "max_iterations", "time_limit", "scratch", "scheduler"}
