"""The spaces and dashes that spreadsheets and word processors put in place of the plain ones."""

import re
import unicodedata

_SPACES = "\u00a0\u1680\u202f\u205f\u3000" + "".join(map(chr, range(0x2000, 0x200B)))
_HYPHENS = "\u2010\u2011\u2012\u2212\ufe63\uff0d"  # and minus signs
_INVISIBLE = (
    "\u00ad\u061c\u200b\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2060\u2066\u2067\u2068\u2069\ufeff"
)
_PLAIN = str.maketrans(_SPACES + _HYPHENS, " " * len(_SPACES) + "-" * len(_HYPHENS), _INVISIBLE)
_DASHES = re.compile("[\u2013-\u2015]")


def plain(text: str) -> str:
    """One spelling for all texts that look the same."""
    return text if text.isascii() else unicodedata.normalize("NFC", text.translate(_PLAIN))


def loose(text: str) -> str:
    """For comparing: also takes a long dash as a hyphen, and several spaces as one."""
    return " ".join((text if text.isascii() else _DASHES.sub("-", plain(text))).split())
