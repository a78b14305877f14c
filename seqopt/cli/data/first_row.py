"""Telling a first observation from a header whose names look like values, such as 2023 or OK.

Three signs speak for a header: a usual heading beside the values, a name beside them that is unlike
the cells below it, and values that stand out from the later ones.
"""

import re
from collections.abc import Callable, Sequence

from seqopt.base.errors import InputError
from seqopt.cli.data.head import listed
from seqopt.cli.data.numbers import is_datum, is_number, read_as
from seqopt.cli.data.request import Request

Rows = list[list[str]]

_HEADING = re.compile(
    "(id|name|no|nr|number|index|row|date|time|timestamp|day|week|month|year|site|country|region"
    "|city|station|location|part|item|unit|lot|batch|serial|sample|run|trial|subject|patient"
    r"|student|participant|datum)([ _]?(id|name|no|nr|number))?\.?|#",
    re.IGNORECASE,
)
_YEAR = re.compile(r"(19|20)\d\d")
_FAR_OUT = 10  # times the largest later value


def check_first_row(
    rows: Rows, columns: list[int], line: int, request: Request, note: Callable[[str], None]
) -> None:
    """Refuse a first observation that may well be the header, and tell of one that could be."""
    _check_counting(rows, columns, line)
    # A live stream may have shown only one row.
    table = [[cell.strip() for cell in column] for column in zip(*rows, strict=False)]
    values = [table[column] for column in columns]
    beside = [cells for column, cells in enumerate(table) if column not in columns]
    if not all(is_number(cells[0]) or request.is_label(cells[0]) for cells in values):
        return  # the reader names the fault
    named = [cells for cells in beside if not is_datum(cells[0]) and cells[0] not in cells[1:]]
    corner = 0 not in columns and not table[0][0] and all(table[0][1:])
    heading = corner or any(_HEADING.fullmatch(cells[0]) for cells in named)
    odd = _stand_out(values, request)
    signs = heading + any(map(_is_unlike, named)) + odd
    if request.count == 1 and not request.labels:  # a single number beside a name is common
        doubtful = heading and signs > 1 and _is_whole(values[0][0])
    else:
        doubtful = signs > 0 and bool(named or (corner and odd))
    if doubtful:
        raise InputError(
            f"Line {line} is {listed(rows[0])}: either the header or an observation. If it is the "
            "header, name the column with --column, or remove the line. If not, add a header."
        )
    lone_labels = all(request.is_label(c[0]) and c[1:] and c[0] not in c[1:] for c in values)
    if named or signs or lone_labels:
        note(f"Line {line} is read as data, not as a header: {listed(rows[0])}.")


def _check_counting(rows: Rows, columns: list[int], line: int) -> None:
    """pandas names the columns of an array 0, 1, 2, …"""
    names = [cell.strip() for cell in rows[0] if cell.strip()]
    if len(rows) < 2 or len(columns) < 2 or names != list(map(str, range(len(names)))):
        return
    if all(is_number(rows[1][i]) and re.search(r"\d\D\d", rows[1][i]) for i in columns):
        raise InputError(
            f"Line {line} counts from 0: it is either the header or an observation. Name the "
            "columns, as in --column 0,1, or write 0.0 for an observation."
        )


def _is_unlike(cells: Sequence[str]) -> bool:
    """Whether all cells below a name are of one kind, and it is not: values, or codes as A17."""
    name, below = cells[0], list(filter(None, cells[1:]))
    if not below:
        return False
    coded = all(re.search(r"\d", cell) for cell in below) and not re.search(r"\d", name)
    capitals = name.islower() and all(cell[0].isupper() for cell in below)
    return all(map(is_datum, below)) or coded or capitals


def _stand_out(values: Rows, request: Request) -> bool:
    """Whether the first numbers are years in a row, or whole and far beyond all the later ones."""
    numeric = [cells for cells, labels in zip(values, request.kinds, strict=True) if not labels]
    if not numeric or not all(_is_whole(cells[0]) for cells in numeric):
        return False
    firsts = [float(cells[0]) for cells in numeric]
    in_a_row = max(firsts) - min(firsts) + 1 == len(set(firsts)) == len(firsts)
    if in_a_row and all(_YEAR.fullmatch(cells[0]) for cells in numeric):
        return True
    later = [[abs(x) for cell in cells[1:] for x in _readings(cell)] for cells in numeric]
    return all(
        sizes and first > _FAR_OUT * max(1, *sizes)
        for first, sizes in zip(firsts, later, strict=True)
    )


def _readings(cell: str) -> list[float]:
    """A cell's number, with each decimal mark that fits."""
    return [x for mark in ".," if (x := read_as(cell, mark)) is not None]


def _is_whole(cell: str) -> bool:
    return cell.isascii() and cell.isdigit()
