"""The first lines of a file, and how a line splits into cells."""

import csv
import re
from collections.abc import Iterator, Sequence

from seqopt.base.checks import shown
from seqopt.cli.data.text import readings

MAX_PREAMBLE = 200
LOOK_AHEAD = 1000  # lines that show a file's decimal mark and its columns
_MAX_CHARACTERS = 4_000_000
# Excel's hint at the delimiter, and the fence around a table that was pasted from a chat.
_DECORATION = re.compile(r'\s*("?sep=.?"?|```\w*)\s*', re.IGNORECASE)
_LISTED = 20  # cells in a message


class Head:
    """The first lines, read only as far as they are needed so that a live stream is not held up."""

    def __init__(self, source: Iterator[str]) -> None:
        self.source = source
        self.lines: list[str] = []
        self._size = 0

    def reach(self, count: int) -> bool:
        while len(self.lines) < count and self._size < _MAX_CHARACTERS:
            if (line := next(self.source, None)) is None:
                break
            self.lines.append(line)
            self._size += len(line)
        return len(self.lines) >= count

    def filled(self, start: int = 0) -> Iterator[tuple[int, str]]:
        for index in range(start, MAX_PREAMBLE):
            if not self.reach(index + 1):
                return
            line = self.lines[index]
            if line.strip(' \t\n,;|"\x1a\xa0') and not is_decoration(line):
                yield index, line

    def rows(self, start: int, delimiter: str | None, width: int) -> list[list[str]]:
        """The full rows that have been read so far."""
        rows = (cells_of(line, delimiter) for line in self.lines[start:])
        return [cells for cells in rows if len(cells) >= width and "".join(cells).strip()]


def is_decoration(line: str) -> bool:
    return _DECORATION.fullmatch(line) is not None


def cells_of(line: str, delimiter: str | None) -> list[str]:
    line = line.strip("\n" if delimiter == "\t" else None)
    if delimiter == " ":
        line = line.replace("\t", " ")
    try:
        return next(csv.reader([line], delimiter=delimiter or "\x1f", skipinitialspace=True), [])
    except csv.Error:
        return [line]


def listed(cells: Sequence[str]) -> str:
    return ", ".join(shown(readings(cell)[0].strip()) for cell in cells[:_LISTED])
