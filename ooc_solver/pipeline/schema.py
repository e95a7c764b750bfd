"""The tables and keys of a config."""

from typing import Any, Literal

from pydantic import Field, create_model

from ooc_solver.io.toml import TomlTable
from ooc_solver.options import SPECS, OptionSpec
from ooc_solver.risk.settings import Risk


class GenerateTable(TomlTable):
    model: Literal["snd", "rm", "inventory", "portfolio"]
    stages: int = 4
    branches: int = 4
    seed: int = 0


class SndTable(GenerateTable):
    operational: int = 10
    plants: int = 40
    suppliers: int = 2000
    customers: int = 4000
    quadratic: bool = False
    distinct: bool = False
    binary: bool = False


class RmTable(GenerateTable):
    stages: int = 5
    branches: int = 5
    products: int = 800
    resources: int = 100
    tight: bool = False


class InventoryTable(GenerateTable):
    items: int = 20
    limits: int = 3


class PortfolioTable(TomlTable):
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


class ImportTable(TomlTable):
    core: str
    time: str | None = None
    stoch: str | None = None
    normalize: bool = False
    relax: bool = False


class StoreTable(TomlTable):
    store: str
    normalize: bool = False
    relax: bool = False


class ModelTable(TomlTable):
    file: str
    function: str = "build"
    parameters: dict[str, Any] = Field(default_factory=dict)
    normalize: bool = False
    relax: bool = False


class ReduceTable(TomlTable):
    scenarios: int = Field(ge=1)
    keep: list[int | str] = Field(default_factory=list)
    extremes: int = Field(0, ge=0)
    scale: Literal["std", "none"] = "std"
    candidates: int | None = Field(None, ge=1)
    seed: int = Field(0, ge=0)


def _field(spec: OptionSpec) -> tuple[Any, Any]:
    return spec.type | None if spec.default is None else spec.type, spec.default


_SOLVE_KEYS: dict[str, Any] = {name: _field(spec) for name, spec in SPECS.items() if spec.in_config}
_SOLVE_KEYS["warm_start"] = bool | str | None, None  # a switch, or what the first run starts from
SolveTable = create_model("SolveTable", __base__=TomlTable, **_SOLVE_KEYS)


class VerifyTable(TomlTable):
    enabled: bool = True
    tol: float | None = Field(None, gt=0, lt=1)


class EvaluateTable(TomlTable):
    """It may also hold a table of SOURCES."""

    enabled: bool = True
    beta: float = Field(0.05, gt=0, lt=1)
    confidence: float = Field(0.95, gt=0, lt=1)
    replications: int = Field(0, ge=0)


class ExportTable(TomlTable):
    enabled: bool = True
    split: bool = False


class OutputTable(TomlTable):
    folder: str | None = None
    summary: str = Field("summary.csv", pattern=r"(?i)^[^/\\]+\.(csv|jsonl)$")
    events: str | None = None
    networks: bool = False


MODELS: dict[Any, type[TomlTable]] = {
    "snd": SndTable,
    "rm": RmTable,
    "inventory": InventoryTable,
    "portfolio": PortfolioTable,
}
SOURCES: dict[str, type[TomlTable]] = {
    "generate": GenerateTable,
    "import": ImportTable,
    "problem": StoreTable,
    "model": ModelTable,
}
STEPS: dict[str, type[TomlTable]] = {
    "solve": SolveTable,
    "verify": VerifyTable,
    "export": ExportTable,
    "reduce": ReduceTable,
    "evaluate": EvaluateTable,
}
TABLES: dict[str, type[TomlTable]] = SOURCES | STEPS | {"risk": Risk, "output": OutputTable}
SWEPT = [*SOURCES, *STEPS, "change", "risk"]

# A run may resume with other values of these, so they tell runs apart only if they are swept.
RESOURCE_KEYS = {"memory", "threads", "chunk_size", "max_iterations", "time_limit", "scratch", "scheduler"}
RESOURCE_KEYS |= {"warm_start"}
