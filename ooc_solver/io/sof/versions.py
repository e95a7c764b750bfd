"""Bring the earlier versions of StochOptFormat to the layout of version 1."""

from typing import Any

from ooc_solver.errors import InputError
from ooc_solver.io.sof.values import number

_EARLIER = ("0.1", "0.2", "0.3")  # 0.3 already has the layout of version 1


def upgraded(content: dict[str, Any]) -> dict[str, Any]:
    major, minor = (content["version"].get(key, 0) for key in ("major", "minor"))
    if str(major) in ("1", "1.0"):
        return content
    if f"{major}.{minor}" not in _EARLIER:
        raise InputError(f"it has version {major}.{minor} of StochOptFormat, and only 0.1 to 1 are read")
    states = content["root"]["state_variables"].items()
    initial = {name: at["initial_value"] if isinstance(at, dict) else at for name, at in states}
    content = content | {"root": content["root"] | {"state_variables": initial}}
    return _without_edges(content) if "edges" in content else content


def _without_edges(content: dict[str, Any]) -> dict[str, Any]:
    """Version 0.1 lists the edges apart, and has each subproblem inside its node."""
    root = content["root"] | {"successors": {}}
    nodes = {name: own | {"subproblem": name, "successors": {}} for name, own in content["nodes"].items()}
    if root["name"] in nodes:
        raise InputError(f"the root and a node are both named {root['name']!r:.60}")
    sources = nodes | {root["name"]: root}
    for edge in content["edges"]:
        if edge["from"] not in sources:
            raise InputError(f"an edge starts at {edge['from']!r:.60}, which is not a node")
        successors = sources[edge["from"]]["successors"]
        successors[edge["to"]] = successors.get(edge["to"], 0.0) + number(edge["probability"])
    return content | {"root": root, "nodes": nodes, "subproblems": content["nodes"]}
