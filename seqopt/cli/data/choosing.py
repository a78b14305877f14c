"""Which columns hold the observations, and whether the first row is one. Doubt is an error."""

import re
from collections.abc import Callable

from seqopt.base.errors import InputError
from seqopt.cli.data.head import listed
from seqopt.cli.data.labels import ask_for_one
from seqopt.cli.data.numbers import is_date, is_datum, is_number, read_as
from seqopt.cli.data.request import Request

Rows = list[list[str]]


def choose_columns(
    rows: Rows,
    names: list[str],
    line: int,
    delimiter: str | None,
    request: Request,
    note: Callable[[str], None],
) -> list[int]:
    """The columns to read when none is named, if that leaves no choice. `rows` start at `line`."""
    cells, count = rows[0], request.count
    if len(cells) == count:
        return list(range(count))
    if len(cells) < count:
        raise InputError(
            f"An observation of this test has {count} values, but line {line} has {len(cells)}. "
            "Give each value a column of its own."
        )
    columns = [
        column
        for column, (cell, name) in enumerate(zip(cells, names or cells, strict=True))
        if any(request.is_label(row[column]) for row in rows)
        or (
            None in request.kinds and is_datum(cell) and (cell + name).strip() and not is_date(cell)
        )
    ]
    if word := next(filter(request.needs_one, cells), None):
        told = f"Line {line} has {listed([word])} in column {cells.index(word) + 1}."
        values = {read_as(row[column], ".") for row in rows for column in columns}
        if len(columns) != count or (count == 1 and not values <= {0, 1}):
            raise InputError(f"{told} Choose {request.choice}. {ask_for_one(word)}")
        note(f"{told} The numbers are read instead; --column and --one would read the words.")
    if len(columns) == count:
        return columns
    found = listed(names) if names else f"numbered 1 to {len(cells)}"
    if request.labels and not columns:
        found += f". Line {line} is {listed(cells)}, with none of the labels {request.labels[0]}"
    remedy = request.choice
    if delimiter == "," and not names and None in request.kinds:
        remedy += ', or pass --decimal "," if the comma is a decimal mark'
    raise InputError(f"The columns are {found}. Choose {remedy}.")


def resembles_data(
    names: list[str], cells: list[str], columns: list[int], request: Request
) -> bool:
    """Whether the line above the row of `cells` is a row of data too, be it a damaged one."""
    for column in columns:
        if request.is_label(names[column]) or (names[column].strip() and is_datum(names[column])):
            return True
    # An unknown label looks like a name, so only the cells beside it tell: 1 above 2, A7 above A8.
    return bool(request.labels) and any(
        name.strip() and (is_number(name) or _pattern(name) == _pattern(cell))
        for name, cell in zip(names, cells, strict=True)
    )


def check_first_row(rows: Rows, columns: list[int], line: int, request: Request) -> None:
    """Refuse a first observation that may as well be the header."""
    if len(rows) < 2:
        return
    first, second = rows[:2]
    # pandas names the columns of an array 0, 1, 2, …
    names = [cell.strip() for cell in first if cell.strip()]
    counted = names == list(map(str, range(len(names))))
    fractions = all(is_number(second[i]) and re.search(r"\d\D\d", second[i]) for i in columns)
    if counted and fractions and len(columns) > 1:
        raise InputError(
            f"Line {line} counts from 0: it is either the header or an observation. Name the "
            "columns, as in --column 0,1, or write 0.0 for an observation."
        )
    labelled = any(request.is_label(first[column]) for column in columns)
    beside = [pair for i, pair in enumerate(zip(first, second, strict=False)) if i not in columns]
    if labelled and any(not is_datum(a) and b.strip() and is_datum(b) for a, b in beside):
        raise InputError(
            f"Line {line} is {listed(first)}: either the header or an observation. Name the "
            "column with --column, or add a header."
        )


def _pattern(cell: str) -> str:
    return re.sub(r"\d+", "0", cell.strip())
