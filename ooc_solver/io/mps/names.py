"""Names and markers that any MPS reader takes."""

import re
import unicodedata

INTEGERS_BEGIN, INTEGERS_END = (f" MARKER 'MARKER' '{word}'\n" for word in ("INTORG", "INTEND"))

_LENGTH = 200  # with its suffix, a name stays within the 255 that most readers take
_UNSAFE = re.compile(r"[^!-~]|['\"\\]|^[$*#]")


def safe_names(names: list[str]) -> list[str]:
    """Distinct names in printable ASCII. One that had to change and now clashes gets a number."""
    safe = [safe_name(name) for name in names]
    if len(set(safe)) == len(safe):
        return safe
    taken = {name for name, new in zip(names, safe, strict=True) if name == new}
    unclaimed, count = set(taken), 0
    for at, (name, stem) in enumerate(zip(names, safe, strict=True)):
        if name in unclaimed:
            unclaimed.remove(name)
            continue
        while safe[at] in taken:
            safe[at] = f"{stem}.{(count := count + 1)}"
        taken.add(safe[at])
    return safe


def safe_name(name: str) -> str:
    if not name.isascii():
        name = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return _UNSAFE.sub("_", name[:_LENGTH]) or "_"
