"""Find the three files of a problem from one of them, or from a list."""

from contextlib import suppress
from pathlib import Path

from ooc_solver.errors import InputError
from ooc_solver.io.smps.records import SectionReader
from ooc_solver.io.smps.syntax import quote
from ooc_solver.io.text import read_lines

SUFFIXES = {
    "core": (".cor", ".core", ".mps", ".qps", ".lp"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch"),
}


def _plain(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def role(path: Path) -> str:
    """Core, time or stoch, if the file's name tells."""
    return next((part for part, known in SUFFIXES.items() if _plain(path).suffix.lower() in known), "")


def is_core_name(path: Path) -> bool:
    return _plain(path).suffix.lower() in (".cor", ".core")


def _neighbours(path: Path) -> list[Path]:
    with suppress(OSError, ValueError):
        return sorted(path.parent.iterdir())
    return []


def _alike(given: Path, part: str) -> list[Path]:
    """The file of one part that has the given file's stem, if there is one."""
    stem = _plain(given).stem
    alike = [path for path in _neighbours(given) if _plain(path).stem.casefold() == stem.casefold()]
    paths = [path for path in alike if role(path) == part]
    paths = [path for path in paths if _plain(path).stem == stem] or paths
    if part == "core":  # an MPS file beside a core is as a rule its extensive form
        paths = list(filter(is_core_name, paths)) or paths
    if len(paths) > 1:
        raise InputError(f"{given}: its {part} file could be {paths[0]} or {paths[1]}; name all three files")
    return paths


def _beside(empty: Path) -> tuple[Path, Path, Path]:
    """StochasticPrograms.jl takes an empty `.smps` file for the three that have its stem."""
    found = {part: _alike(empty, part) for part in SUFFIXES}
    for part, paths in found.items():
        if not paths:
            raise InputError(f"{empty}, line 1: the file is empty, and no {part} file has its stem")
    return found["core"][0], found["time"][0], found["stoch"][0]


def siblings(core: Path) -> tuple[Path, Path] | None:
    """The time and stoch files that have the core's stem, if there are any."""
    found = {part: _alike(core, part) for part in ("time", "stoch")}
    if found["time"] and found["stoch"]:
        return found["time"][0], found["stoch"][0]
    for part, other in (("time", "stoch"), ("stoch", "time")):
        if found[other]:
            raise InputError(f"{core}: found {found[other][0]} but no {part} file; name all three files")
    return None


def listed(path: Path) -> tuple[Path, Path, Path] | None:
    """The core, time and stoch files if this file is a list of them, as SCIP's `.smps` is."""
    names: list[tuple[int, str]] = []
    for number, text in read_lines(path):
        if (name := text.strip()) and name[0] not in "*#":
            names.append((number, name))
        if len(names) > 3:
            break
    if not names and _plain(path).suffix.lower() == ".smps":
        return _beside(path)
    if not names or SectionReader.is_keyword(names[0][1].split()[0]):
        return None
    if len(names) == 1 and len(names[0][1].split()) == 3:
        names = [(names[0][0], name) for name in names[0][1].split()]
    if path.suffix.lower() in (".py", ".ipynb", ".csv"):
        raise InputError(
            f"{path} is not an SMPS file; a model written in Python is saved for the commands with "
            'model.build("model.zarr")'
        )
    if len(names) != 3:
        raise InputError(
            f"{path}, line {names[0][0]}: expected an MPS section such as NAME, or a list of three files "
            f"(core, time, stoch), but found {quote(names[0][1])}"
        )
    paths = [_resolve(path, number, name) for number, name in names]
    if {role(path) for path in paths} == set(SUFFIXES):
        paths.sort(key=lambda path: list(SUFFIXES).index(role(path)))
    return paths[0], paths[1], paths[2]


def _resolve(listing: Path, number: int, name: str) -> Path:
    """A listed file lies relative to the list. One written on Windows may differ in slashes and case."""
    path = listing.parent / name.strip("\"'").replace("\\", "/")
    with suppress(OSError):
        if path.is_file():
            return path
    spellings = (path.name.casefold(), path.name.casefold() + ".gz")
    matches = [other for other in _neighbours(path) if other.name.casefold() in spellings]
    if len(matches) != 1:
        raise InputError(f"{listing}, line {number}: there is no file {quote(name)} in {listing.parent}")
    return matches[0]
