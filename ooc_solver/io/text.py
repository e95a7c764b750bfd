"""The lines of a text file, however it was saved, within limits on their size."""

import codecs
import gzip
import io
import re
import unicodedata
import zlib
from collections.abc import Generator, Iterator
from pathlib import Path

from ooc_solver.errors import InputError
from ooc_solver.sizes import GIB, KIB, MIB, format_bytes

MAX_FILE_BYTES = 2 * GIB  # after decompression
MAX_LINE_LENGTH = 65_536
MAX_EXPANSION = 500  # models shrink 5 to 100 times; gzip can reach 1,000
ALWAYS_EXPANDED = 16 * MIB

_BLOCK = 256 * KIB
_GZIP = b"\x1f\x8b"
_ARCHIVES = {b"PK\x03\x04": "zip", b"BZh9": "bzip2", b"\xfd7zX": "xz", b"\x28\xb5\x2f\xfd": "zstd"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Where the zero bytes fall in four bytes of ASCII text.
_ZEROS = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
_INVISIBLE = re.compile("[\ufeff\u200b\u2060]")
_NOT_UTF8 = re.compile("[\udc80-\udcff]")


def read_lines(path: Path, longest: int = MAX_LINE_LENGTH) -> Generator[tuple[int, str], None, None]:
    """Numbered lines without their endings."""
    for first, lines in read_blocks(path, longest):
        yield from enumerate(lines, first)


def read_blocks(
    path: Path, longest: int = MAX_LINE_LENGTH, cut_at: str = ""
) -> Iterator[tuple[int, list[str]]]:
    """Some lines at a time, with the number of the first. The last block is what follows the last ending.

    A long line is cut before a `cut_at`, if that is given, and goes on in the next block under its number.
    """
    try:
        with _open_text(path) as stream:
            number, rest = 1, ""
            while block := stream.read(_BLOCK):
                text = rest + block.replace("\x1a", "")  # the end mark of DOS
                *lines, rest = text.split("\n")
                _check_block(path, number, text, [*lines, rest], longest)
                if not text.isspace():
                    yield number, lines if text.isascii() else list(map(_tidy, lines))
                number += len(lines)
                if cut_at and len(rest) > _BLOCK and (cut := rest.rfind(cut_at)) > 0:
                    yield number, [_tidy(rest[:cut])]
                    rest = rest[cut:]
            yield number, [_tidy(rest)]
    except UnicodeError as error:
        raise InputError(f"{path}: the text is damaged or cut short ({error})") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip data is damaged or cut short ({error})") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None


def _open_text(path: Path) -> io.TextIOWrapper:
    if not path.is_file():
        raise InputError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
    with path.open("rb") as stream:
        start = stream.read(4)
    if start in _ARCHIVES:
        raise InputError(f"{path}: this is a {_ARCHIVES[start]} file; unpack it first (only gzip is read)")
    size = path.stat().st_size
    if start.startswith(_GZIP):
        size = _expanded_size(path, size)
    if size > MAX_FILE_BYTES:
        raise InputError(f"{path}: the text is larger than the limit of {format_bytes(MAX_FILE_BYTES)}")
    binary = gzip.GzipFile(path) if start.startswith(_GZIP) else path.open("rb")
    encoding = _encoding(binary.peek(4)[:4])
    return io.TextIOWrapper(binary, encoding, "surrogateescape" if encoding == "utf-8" else "strict")


def _expanded_size(path: Path, packed: int) -> int:
    """Unpacking is far quicker than parsing, so a bomb or damage is best found in a pass of its own."""
    size = 0
    with gzip.GzipFile(path) as stream:
        while size <= MAX_FILE_BYTES and (block := stream.read(MIB)):
            size += len(block)
            if size > max(ALWAYS_EXPANDED, MAX_EXPANSION * packed):
                raise InputError(
                    f"{path}: the gzip data expands more than the limit of {MAX_EXPANSION} times; "
                    "unpack it first if it is a real model"
                )
    return size


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    return _ZEROS.get("".join("x" if byte else "0" for byte in start), "utf-8")


def _check_block(path: Path, first: int, text: str, lines: list[str], longest: int) -> None:
    if "\0" in text:
        number = first + text.count("\n", 0, text.index("\0"))
        raise InputError(f"{path}, line {number}: a zero byte; this is not a text file, or it is damaged")
    if max(map(len, lines)) > longest:
        number = next(n for n, line in enumerate(lines, first) if len(line) > longest)
        raise InputError(f"{path}, line {number}: longer than the limit of {longest:,} characters")


def _tidy(line: str) -> str:
    """One spelling of each name. A line that is not UTF-8 is taken as Windows-1252."""
    if line.isascii():
        return line
    if _NOT_UTF8.search(line):
        raw = line.encode("utf-8", "surrogateescape").removeprefix(codecs.BOM_UTF8)
        line = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in raw)
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", line))
