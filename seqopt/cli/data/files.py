"""Lines from text, gzip or a workbook. The first bytes tell which it is, not the file's name."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

from seqopt.base.errors import InputError
from seqopt.cli.data.compressed import Unpacked
from seqopt.cli.data.request import Request
from seqopt.cli.data.text import lines_of

_GZIP, _ZIP = b"\x1f\x8b", b"PK\x03\x04"
_UNREAD = {
    (b"\xd0\xcf\x11\xe0",): "an .xls workbook, or one with a password",
    (b"%PDF",): "a PDF",
    (b"<?xml", b"<html", b"<HTML", b"<!DOCTYPE", b"<!doctype", b"<table"): "XML or a web page",
    (b"PAR1\x15",): "a Parquet file",
    (b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"): "packed, but not by gzip",
    (_GZIP, _ZIP): "packed twice",
}


class Source(NamedTuple):
    lines: Iterator[str]
    # Why a line lacks a value in one of some columns, where the file knows more than the line.
    fault: Callable[[int, Sequence[int]], str | None] = lambda line, columns: None
    live: bool = False  # reading ahead might wait


@contextmanager
def opened(
    stream: io.BufferedReader, live: bool, request: Request, note: Callable[[str], None]
) -> Iterator[Source]:
    """What was read is to be trusted only once the block has ended without an error."""
    start = stream.peek(4)
    if start.startswith(_ZIP):
        from seqopt.cli.data.workbook import open_sheet

        found = open_sheet(stream, request, note)
        with closing(found.lines()) as lines:
            yield Source(lines, found.fault)
    elif request.sheet is not None:
        if not start.startswith(_GZIP):
            _refuse_other_formats(stream)
        raise InputError("--sheet is for an .xlsx workbook, and the data are text. Drop it.")
    elif start.startswith(_GZIP):
        unpacked = Unpacked(stream)
        text: Any = io.BufferedReader(unpacked)
        try:
            _refuse_other_formats(text)
            yield Source(lines_of(text), live=live)
        except InputError:
            unpacked.verify(live)  # damage would be the cause
            raise
        if not unpacked.verify(live):
            note("The gzip stream has not ended, so its checksum was not checked.")
    else:
        _refuse_other_formats(stream)
        yield Source(lines_of(stream), live=live)


def _refuse_other_formats(stream: io.BufferedReader) -> None:
    start = stream.peek(4)
    for marks, kind in _UNREAD.items():
        if start.startswith(marks):
            raise InputError(f"The data are {kind}. Save them as CSV, .csv.gz or .xlsx.")
