"""Bytes to lines, and names as people type them."""

import codecs
import io
import unicodedata
from collections.abc import Iterator
from contextlib import suppress

from seqopt.base.errors import InputError

MAX_LINE = 1_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp850",
    "mac_roman",
    "cp932",
    "gbk",
    "cp949",
)


def lines_of(stream: io.BufferedReader) -> Iterator[str]:
    """Reads no further than it is asked to. Bytes that are not UTF-8 stay escaped."""
    head = stream.peek(4)[:64]
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
    text = io.TextIOWrapper(stream, encoding, errors)
    try:
        while line := text.readline(MAX_LINE):
            if len(line) == MAX_LINE or "\0" in line:
                raise InputError(
                    f"The data have a NUL byte or a line of over {MAX_LINE:,} characters, so they "
                    "are no table of text. Save them as CSV."
                )
            yield line
    finally:
        with suppress(ValueError):  # the caller owns the stream, and may have closed it
            text.detach()


def readings(text: str) -> list[str]:
    """What a cell may say. A code page is a guess, which is safe for names: digits are ASCII."""
    if not any("\udc80" <= character <= "\udcff" for character in text):
        return [text]
    raw = text.encode("utf-8", "surrogateescape")
    return [raw.decode(page, "replace") for page in _CODE_PAGES]


def as_typed(argument: str) -> str:
    """An argument may have been typed in UTF-8 under another locale."""
    with suppress(UnicodeError):
        return argument.encode("utf-8", "surrogateescape").decode()
    return argument


def same_name(cell: str, name: str) -> bool:
    return any(_folded(reading) == _folded(as_typed(name)) for reading in readings(cell))


def _folded(name: str) -> str:
    name = unicodedata.normalize("NFKC", name).casefold().replace("_", " ")
    return "".join(name.strip('#"\ufeff\u200b \t\n').split())
