"""Fitting text and tables to a terminal. What goes to a pipe or a file is left as it is."""

import re
import shutil
from textwrap import fill
from typing import Any, TextIO

_GAP = 2  # spaces between a table's columns
_LEAST_WIDTH = 40


def width_of(stream: TextIO) -> int | None:
    return max(shutil.get_terminal_size().columns, _LEAST_WIDTH) if stream.isatty() else None


def wrapped(text: str, width: int | None) -> str:
    """Long lines break between words, and a named figure goes on below its start."""
    if width is None:
        return text
    return "\n".join(_wrapped_line(line, width) for line in text.split("\n"))


def in_blocks(table: Any, width: int | None) -> str:
    """A table that is too wide goes on below, with the columns that tell its rows apart."""
    if width is None or len(table) == 0:
        return str(table)
    cells = {name: [table.cell(name, value) for value in table[name]] for name in table.columns}
    cells = {name: column for name, column in cells.items() if any(column)}

    def size(names: list[str]) -> int:
        return sum(max(map(len, [name, *cells[name]])) + _GAP for name in names) - _GAP

    def distinct(names: list[str]) -> int:
        return len(set(zip(*(cells[name] for name in names), strict=True)))

    keys: list[str] = []
    blocks: list[list[str]] = [[]]
    for name in cells:
        if blocks[-1] and size([*blocks[-1], name]) > width:
            blocks.append(keys.copy())
        blocks[-1].append(name)
        if distinct([*keys, name]) > distinct(keys) and size([*keys, name]) <= width // 2:
            keys.append(name)
    parts = (type(table)({name: row[name] for name in block} for row in table) for block in blocks)
    return "\n\n".join(map(str, parts))


def _wrapped_line(line: str, width: int) -> str:
    gaps = list(re.finditer(rf"(?<=[^\s\[]) {{{_GAP},}}", line))
    if len(line) <= width or len(gaps) > 1:  # the latter is a table's row
        return line
    indent = " " * min(gaps[0].end(), width // 2) if gaps else ""
    return fill(
        line, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
