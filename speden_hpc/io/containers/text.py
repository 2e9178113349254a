"""Text as people and their programs save it: in any common encoding, with any line ending, or gzipped."""

import codecs
import gzip
import io
import re
import tomllib
from contextlib import suppress
from itertools import accumulate
from pathlib import Path
from typing import Any, TextIO

from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.lazy_array import file_size, reading
from speden_hpc.io.containers.limits import (
    DEEPEST_KEY,
    MOST_RUN_FILE_BYTES,
    MOST_WHOLE_BYTES,
    check_limit,
    check_text,
)

GZIP = b"\x1f\x8b\x08"
MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
TYPOGRAPHY = str.maketrans("“”„‘’−\u00a0\u202f", '"""\'\'-  ')
MEANT_AS_SETTING = re.compile(r"[^#]*[=\[]|\s*[a-z_.]+(\s*:|\s+\S+\s*$)")
"""A line that is no title, even if it lacks its = sign."""
STRING_OR_COMMENT = re.compile(r"""["](?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*""")
CONTROL = re.compile(r"[\x00-\x08\x0b\x0e-\x19\x1b-\x1f]")
HEAD_BYTES = 4096
MOST_CONTROLS = 0.01
"""The share of control characters above which a file is not text. Random bytes have a tenth."""


def _encoding(head: bytes) -> str:
    for encoding, marks in MARKS.items():
        if head.startswith(marks):
            return encoding
    # With no mark, UTF-16 shows by a zero beside almost every Latin character, always on the same side.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.02 * len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def open_unpacked(path: str) -> io.BufferedIOBase:
    """A file's bytes, inflated if it is gzipped."""
    with open(path, "rb") as file:
        packed = file.read(len(GZIP)) == GZIP
    return gzip.open(path) if packed else open(path, "rb")


def text_head(path: str, count: int = HEAD_BYTES) -> str | None:
    """How a text file starts; None if the file is not text."""
    with reading(path), open_unpacked(path) as file:
        head = file.read(count)
    text = head.decode(_encoding(head), "replace")
    controls = len(CONTROL.findall(text))
    return None if controls > MOST_CONTROLS * len(text) else text


def read_text(path: str | Path, most: int = MOST_WHOLE_BYTES) -> str:
    """The whole file, with no byte-order mark and with `\\n` for every line ending."""
    name = str(path)
    content = bytearray()
    check_text(name, "bytes of text", file_size(name), most)
    with reading(name), open_unpacked(name) as file:
        while piece := file.read(1 << 24):
            content += piece
            check_text(name, "bytes of text", len(content), most)
    encoding = _encoding(bytes(content[:HEAD_BYTES]))
    with reading(name):
        for attempt in (encoding, "cp1252", "latin-1"):
            try:
                text = content.decode(attempt)
                break
            except UnicodeDecodeError:
                if encoding != "utf-8-sig":
                    raise
    if "\0" in text:
        raise InputError(f"{name} is not text: it holds zero bytes.\nGive a text file, or save it again.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def open_text(path: str) -> TextIO:
    """The lines of a file of numbers, one at a time. Characters that cannot be decoded are replaced."""
    check_limit(path, "bytes of text", file_size(path), MOST_WHOLE_BYTES)
    with reading(path), open(path, "rb") as file:
        head = file.read(HEAD_BYTES)
    if head.startswith(GZIP):
        return io.StringIO(read_text(path))
    return open(path, encoding=_encoding(head), errors="replace")


def _as_typed_plainly(text: str) -> str:
    """Undo what a word processor or a web page adds: curly quotes, fixed spaces, a title, a code fence."""
    lines = [re.sub(r"^```.*", "", line) for line in text.translate(TYPOGRAPHY).split("\n")]
    for number, line in enumerate(lines):
        if MEANT_AS_SETTING.match(line):
            return "\n" * number + "\n".join(lines[number:])
    return text


def _in_small_letters(name: str, tree: dict[str, Any]) -> dict[str, Any]:
    small: dict[str, Any] = {}
    for key, value in tree.items():
        if key.lower() in small:
            raise InputError(f"{name} gives {key.lower()} twice, in different letter case.\nRemove one.")
        small[key.lower()] = _in_small_letters(name, value) if isinstance(value, dict) else value
    return small


def check_depth(name: str, toml: str) -> None:
    """The parser's memory grows as the square of a key's parts."""
    bare = STRING_OR_COMMENT.sub("s", toml.translate(TYPOGRAPHY))
    parts = max(key.count(".") for key in re.split(r"[=,\n]", bare)) + 1
    depth = max(accumulate(1 if each in "[{" else -1 for each in re.findall(r"[][{}]", bare)), default=0)
    check_text(name, "levels in one setting", max(parts, depth), DEEPEST_KEY)


def read_toml(name: str) -> dict[str, Any]:
    """A TOML file as a person saves it. Its keys come back in small letters."""
    text = read_text(name, MOST_RUN_FILE_BYTES)
    check_depth(name, text)
    try:
        with suppress(tomllib.TOMLDecodeError):  # what is valid as it stands is left as it is
            return _in_small_letters(name, tomllib.loads(text))
        return _in_small_letters(name, tomllib.loads(_as_typed_plainly(text)))
    except (RecursionError, ValueError) as error:
        place = re.search(r"at line (\d+)", str(error))
        lines = text.split("\n")[int(place[1]) - 1 :] if place else []
        quoted = f": {lines[0].strip()[:60]!r}" if lines else ""
        raise InputError(
            f"{name} is not valid TOML: {error}{quoted}.\n"
            'Write each setting as key = value, with text in quotes ("60nm") and a point in numbers.'
        ) from error
