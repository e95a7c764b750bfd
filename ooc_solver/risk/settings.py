"""What a risk file holds. `docs/guides/limit-risk.md` has the meaning of each key."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NoReturn

from pydantic import BeforeValidator, Field, ValidationError

from ooc_solver.errors import InputError
from ooc_solver.io.toml import Document, TomlTable, describe_fault
from ooc_solver.model.problem import MOST_EXPECTATIONS
from ooc_storage import is_url, local_path

ECSD_KEYS = ("threshold", "max_surplus", "max_expected_surplus")

_listed = BeforeValidator(lambda value: value if isinstance(value, list | None) else [value])
_lowered = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)
Number = Annotated[float, Field(allow_inf_nan=False, gt=-1e20, lt=1e20)]
Stages = Annotated[Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=1)] | None, _listed]
Surpluses = Annotated[list[Annotated[float, Field(ge=0)]] | None, _listed]


class Expectation(TomlTable):
    name: str = Field(min_length=1, max_length=200)
    columns: dict[str, Number] = Field(min_length=1)
    stages: Stages = None
    lower: Number | None = None
    upper: Number | None = None


class Risk(TomlTable):
    measure: Annotated[Literal["ecvar", "ecsd"] | None, _lowered] = None
    stages: Stages = None
    gamma: float = Field(0.5, ge=0, le=1)
    beta: float = Field(0.05, gt=0, lt=1)
    threshold: Annotated[list[Number] | None, _listed] = None
    max_surplus: Surpluses = None
    max_expected_surplus: Surpluses = None
    expectation: Annotated[list[Expectation], _listed] = Field(default_factory=list)


@dataclass(frozen=True)
class Settings:
    """Checked settings, and where they stand, for the faults that only the model can show."""

    risk: Risk
    document: Document
    within: tuple[str, ...] = ()  # the keys that lead to them

    def refuse(self, cause: str, *keys: str) -> NoReturn:
        self.document.refuse(cause, *self.within, *keys)

    def to_dict(self) -> dict[str, Any]:
        """With the defaults that apply, so that a saved result does not depend on them."""
        unused = {"ecvar": set(), "ecsd": {"gamma"}, None: {"gamma", "beta"}}[self.risk.measure]
        return self.risk.model_dump(exclude_none=True, exclude=unused)


def load_settings(given: object) -> Settings:
    """From a file's path, or from a mapping with its keys."""
    if isinstance(given, str | os.PathLike) and not is_url(given):
        document = Document.read(local_path(given))
    elif isinstance(given, Mapping):
        document = Document("risk", _plain(given))
    else:
        raise InputError(f"risk must be the path of a local TOML file or a dict, not {given!r:.80}")
    is_config = "risk" in document.tables and all(type(table) is dict for table in document.tables.values())
    if is_config:
        return check_settings(document.tables["risk"], document, "risk")
    return check_settings(document.tables, document)


def _plain(given: Mapping[str, Any]) -> dict[str, Any]:
    """Tuples, ranges and NumPy's values become those of TOML."""

    def convert(value: Any) -> Any:
        if hasattr(value, "tolist"):
            return value.tolist()
        return dict(value) if isinstance(value, Mapping) else list(value)

    try:
        return json.loads(json.dumps(given, default=convert))
    except (TypeError, ValueError, RecursionError):
        raise InputError("risk may hold only numbers, text, lists and dicts") from None


def check_settings(given: dict[str, Any], document: Document, *within: str) -> Settings:
    try:
        settings = Settings(Risk.model_validate(given), document, within)
    except ValidationError as error:
        # A misspelt key also leaves a right one missing.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    else:
        _check_measure(settings)
        for number, expectation in enumerate(settings.risk.expectation, 1):
            _check_expectation(settings, expectation, ["expectation"] * number)
        return settings
    key, *inner = fault["loc"]
    if key == "expectation" and len(inner) > 1:
        cause = describe_fault(fault, str(inner[1]), "[[expectation]]", Expectation.model_fields)
        document.refuse(cause, *within, *["expectation"] * (int(inner[0]) + 1), *map(str, inner[1:]))
    document.refuse(describe_fault(fault, str(key), "", Risk.model_fields), *within, str(key))


def _check_measure(settings: Settings) -> None:
    risk = settings.risk
    given = [key for key in Risk.model_fields if key in risk.model_fields_set and key != "expectation"]
    given = [key for key in given if getattr(risk, key) is not None]
    if risk.measure is None and (given or not risk.expectation):
        settings.refuse('the key \'measure\' is missing: give "ecvar" or "ecsd"', *given[:1])
    for key in given:
        if key in (ECSD_KEYS if risk.measure == "ecvar" else ["gamma"]):
            settings.refuse(f"{key} has no meaning for {risk.measure}", key)
    if risk.stages and len(set(risk.stages)) < len(risk.stages):
        settings.refuse("stages names a stage twice", "stages")
    count = len(risk.stages or [0])
    if risk.measure == "ecsd":
        if risk.threshold is None or (risk.max_surplus is None and risk.max_expected_surplus is None):
            settings.refuse("ecsd needs threshold, and max_surplus or max_expected_surplus", "measure")
        for key in ECSD_KEYS:
            if (values := getattr(risk, key)) is not None and len(values) not in (1, count):
                settings.refuse(f"{key} has {len(values)} numbers for {count} stage(s)", key)
    if (rows := len(risk.expectation) + count * bool(risk.max_expected_surplus)) > MOST_EXPECTATIONS:
        settings.refuse(f"there would be {rows} expectation rows, above the limit of {MOST_EXPECTATIONS}")


def _check_expectation(settings: Settings, expectation: Expectation, keys: list[str]) -> None:
    name, lower, upper = expectation.name, expectation.lower, expectation.upper
    if min(name) < " ":
        settings.refuse(f"the name {name!r} holds a control character", *keys, "name")
    if any(other.name == name for other in settings.risk.expectation[: len(keys) - 1]):
        settings.refuse(f"two expectations are named {name!r}", *keys, "name")
    if lower is None and upper is None:
        settings.refuse(f"the expectation {name!r} needs lower or upper", *keys)
    if lower is not None and upper is not None and lower > upper:
        settings.refuse(f"the expectation {name!r} has its lower limit above its upper one", *keys, "lower")
