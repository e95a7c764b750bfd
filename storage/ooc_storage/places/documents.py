"""JSON files."""

import json
from typing import Any

from ooc_storage.checksum import crc32c
from ooc_storage.errors import damage
from ooc_storage.places.place import Place

_SEAL = "crc32c"


def write_json(folder: Place, name: str, document: Any) -> None:
    """Replace a file atomically and durably."""
    folder.commit(name, json.dumps(document, separators=(",", ":")).encode() + b"\n")


def read_json(folder: Place, name: str) -> Any:
    try:
        return json.loads(folder.read(name))
    except (ValueError, RecursionError) as error:
        raise damage(folder.where(name), f"broken JSON ({error})") from None


def seal(document: dict[str, Any]) -> dict[str, Any]:
    """Add a checksum, since a flipped bit can leave JSON well-formed. Keys must be strings."""
    return {**document, _SEAL: _checksum(document)}


def unseal(document: Any, path: object) -> dict[str, Any]:
    """Undo `seal`, for a document read from `path`."""
    if not isinstance(document, dict):
        raise damage(path, "a JSON object is missing from it")
    content = {key: value for key, value in document.items() if key != _SEAL}
    if document.get(_SEAL) != _checksum(content):
        raise damage(path, "its checksum does not match")
    return content


def _checksum(document: dict[str, Any]) -> int:
    return crc32c(json.dumps(document, sort_keys=True, separators=(",", ":")).encode())
