"""Finding a table in the first lines of a file: its delimiter, header, units and columns."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from seqopt.base.checks import shown
from seqopt.base.errors import InputError
from seqopt.cli.data.choosing import check_order, choose_columns, resembles_data
from seqopt.cli.data.first_row import check_first_row
from seqopt.cli.data.head import MAX_PREAMBLE, Head, cells_of, listed
from seqopt.cli.data.labels import ask_for_one
from seqopt.cli.data.numbers import is_datum, is_number
from seqopt.cli.data.request import Request
from seqopt.cli.data.text import same_name
from seqopt.cli.data.units import are_units

# None is a file of one column, and a space stands for any run of white space.
_DELIMITERS = ("\t", ";", "|", ",", " ", None)
_LEAST_NUMERIC_NAME = 10  # a smaller number among numbers is more likely an observation
Lines = list[tuple[int, str]]  # each with its index


@dataclass(frozen=True)
class Layout:
    delimiter: str | None
    width: int
    columns: list[int]
    first: int  # the index of the first line of data
    headed: bool = False  # whether the line above that is the header
    notes: tuple[str, ...] = ()  # what was assumed, which the user is told


def find_layout(head: Head, request: Request, note: Callable[[str], None]) -> Layout | None:
    """None means that there are no data. `note` is told of every line that was left out."""
    if not any(head.filled()):
        note("The data are empty.")
        return None
    layout = _of_totals(head, request) if request.totals else _find(head, request)
    if layout is None:
        note(f"There are no data below {listed([next(head.filled())[1]])}.")
        return None
    if len(set(layout.columns)) < request.count:
        raise InputError(f"One column is given twice. Choose {request.choice}.")
    if layout.headed or request.units:
        layout = _below_units(layout, head, request)
    for text in layout.notes:
        note(text)
    return layout


def _find(head: Head, request: Request) -> Layout | None:
    return _by_name(head, request) if request.by_name else _by_shape(head, request)


def _of_totals(head: Head, request: Request) -> Layout | None:
    """Columns n and total. Their order is assumed only if there is no header to contradict it."""
    try:
        return _find(head, replace(request, names=request.names or ["n", "total"]))
    except InputError as error:
        first = next(head.filled())[1]
        if not request.names and _is_data(first, "", request) and len(_split(first, request)) == 2:
            return _by_shape(head, request)
        raise InputError(f"{error} --n-column names the count, and --column the total.") from None


def _below_units(layout: Layout, head: Head, request: Request) -> Layout:
    rows = ((index, cells_of(line, layout.delimiter)) for index, line in head.filled(layout.first))
    index, cells = next(rows, (0, []))
    if not cells:
        return layout
    read = [cells[column] if column < len(cells) else "" for column in layout.columns]
    if all(is_number(cell) or request.is_label(cell) for cell in read):
        if request.units:
            raise InputError(f"Line {index + 1} holds data, not units. Drop --units.")
        return layout
    if request.units or are_units(cells, next(rows, (0, []))[1], layout.columns, request):
        told = f"Line {index + 1} is taken for units: {listed(cells)}."
        return replace(layout, first=index + 1, headed=False, notes=(*layout.notes, told))
    return layout


def _by_name(head: Head, request: Request) -> Layout:
    """The header is the last line with these names before the first values under them."""
    wanted, plain = request.names, replace(request, decimal=None)
    options: list[Layout] = []
    above = ""
    for index, line in head.filled():
        named = [layout for d in _DELIMITERS if (layout := _named(line, d, wanted, index))]
        for layout in options:
            cells = cells_of(line, layout.delimiter)
            cell = cells[layout.columns[0]] if len(cells) >= layout.width else ""
            # A label may well be its column's name too.
            if request.is_label(cell) or request.needs_one(cell) or (is_number(cell) and not named):
                return _unique(layout, head, wanted)
        options = named or options
        if not options and _is_data(line, above, plain):
            later = head.lines[index:MAX_PREAMBLE]  # a title may look like data
            if not any(_named(text, d, wanted, 0) for text in later for d in _DELIMITERS):
                break
        if not (above and are_units(_split(line, plain), [], [], request)):
            above = line
    if options:
        return _unique(options[0], head, wanted)
    names = _split(above, plain)
    missing = [name for name in wanted if not any(same_name(cell, name) for cell in names)]
    raise InputError(
        f"No column is named {' and '.join(map(shown, missing or wanted))}. The columns are "
        f"{listed(names) or 'none: there is no header'}. Give one of them, or a column's number."
    )


def _named(line: str, delimiter: str | None, wanted: Sequence[str], index: int) -> Layout | None:
    cells = cells_of(line, delimiter)
    if delimiter == " " and cells[:1] == ["#"]:
        cells = cells[1:]
    if delimiter is not None and len(cells) < 2:
        return None
    columns = [
        next((i for i, cell in enumerate(cells) if same_name(cell, name)), -1) for name in wanted
    ]
    return None if -1 in columns else Layout(delimiter, len(cells), columns, index + 1, True)


def _unique(layout: Layout, head: Head, wanted: Sequence[str]) -> Layout:
    cells = cells_of(head.lines[layout.first - 1], layout.delimiter)
    for name in wanted:
        if sum(same_name(cell, name) for cell in cells) > 1:
            raise InputError(f"Several columns are named {shown(name)}. Give the column's number.")
    return layout


def _by_shape(head: Head, request: Request) -> Layout | None:
    """The header is the line above the first values, or above their units."""
    above = _above_data(head, request)
    if above is None:
        return None
    index, line = next(head.filled(above[-1][0] + 1 if above else 0))
    delimiter = _delimiter(line, request)
    alone = request.count == 1 and not request.names
    if delimiter == "," and alone and _decimal_comma(head, index, _title(above)):
        delimiter = None
    cells = cells_of(line, delimiter)
    if _ends_in_units(above, cells, delimiter, request):
        above = [above[-2]]  # the units show which line is the header
    names = cells_of(_title(above), delimiter)
    names = names if len(names) == len(cells) else []
    columns = [int(number[:9]) - 1 for number in request.names]
    if not all(0 <= column < len(cells) for column in columns):
        return _by_numeric_name(head, request, index, len(cells))
    rows = [cells, *head.rows(index + 1, delimiter, len(cells))]
    notes: list[str] = []
    columns = columns or choose_columns(rows, names, index + 1, delimiter, request, notes.append)
    if names and resembles_data(names, cells, columns, request):
        index, names, rows = above.pop()[0], [], [names, *rows]
    check_order(rows[0], names, columns, request)
    if names:
        _check_header(above, columns, delimiter, request)
    else:
        check_first_row(rows, columns, index + 1, request, notes.append)
    first = above[-1][0] + 1 if above else 0
    if names:
        read = listed([names[column] for column in columns])
        notes.insert(0, f"Line {first} is taken for the header. Reading the values below {read}.")
    elif above:
        notes.insert(0, f"Reading from line {first + 1}, below {listed([above[-1][1]])}.")
    return Layout(delimiter, len(cells), columns, first, bool(names), tuple(notes))


def _by_numeric_name(head: Head, request: Request, index: int, width: int) -> Layout:
    """A number that is no column's may be a name, such as a year or pandas' 0.

    `index` is the first line that looks like data. No later row of numbers is a header.
    """
    layout = _by_name(head, request)
    counting = all(0 < int(name[:9]) < _LEAST_NUMERIC_NAME for name in request.names)
    header = cells_of(head.lines[layout.first - 1], layout.delimiter)
    if layout.first > index + (not counting) and (counting or _are_data(header, request)):
        raise InputError(
            f"Line {index + 1} has {width} column{'s' * (width > 1)}, and no header names "
            f"{listed(request.names)}. Give a column's name, or its number from 1."
        )
    return replace(layout, notes=(f"Line {layout.first} is taken for the header.",))


def _above_data(head: Head, request: Request) -> Lines | None:
    """The filled lines above the first that holds data. None if there is only a header."""
    above: Lines = []
    word = None
    for index, line in head.filled():
        if _is_data(line, above[-1][1] if above else "", request):
            return above
        above.append((index, line))
        earlier, word = word, next(filter(request.needs_one, _split(line, request)), None)
        if word and earlier:  # one such word may be a name, as in a column y of numbers
            break
    if word and (earlier or (word == line.strip() and len(word) > 1)):
        raise InputError(f"Line {index + 1}: {listed([word])} is no number. {ask_for_one(word)}")
    if len(above) == 1 and len(head.lines) < MAX_PREAMBLE:
        if not any(labels.resemble(line) for labels in request.labels):
            return None
        above *= 2
    index, line = above[:2][-1]
    wanted = f"none of the labels {request.labels[0]}" if request.labels else "no numbers"
    remedy = " For labels, say which is 1 and which 0 with --one and --zero." * request.binary
    raise InputError(
        f"The first {MAX_PREAMBLE} lines hold {wanted}. Line {index + 1} is {listed([line])}. "
        f"Is this the data file?{remedy}"
    )


def _title(above: Lines) -> str:
    return above[-1][1].lstrip("#") if above else ""


def _ends_in_units(above: Lines, cells: list[str], delimiter: str | None, request: Request) -> bool:
    if len(above) < 2:
        return False
    names, units = cells_of(_title(above[:-1]), delimiter), cells_of(_title(above), delimiter)
    if len(names) != len(cells) or any(map(request.needs_one, units)):
        return False
    if any(
        is_datum(name) and (name + unit).strip() for name, unit in zip(names, units, strict=False)
    ):
        return False  # a title, above a header such as t, V
    return request.units or are_units(units, cells, [], request)


def _check_header(
    above: Lines, columns: list[int], delimiter: str | None, request: Request
) -> None:
    """Refuse a header that may as well be a bad first observation."""
    index, names = above[-1][0], cells_of(_title(above), delimiter)
    doubtful = any(
        labels and labels.resemble(names[column])
        for column, labels in zip(columns, request.kinds, strict=True)
    )
    stacked = len(above) > 1 and above[-2][0] == index - 1
    earlier = cells_of(above[-2][1], delimiter) if stacked else []
    if len(earlier) == len(names) and not earlier[0].startswith("#"):  # another header, or a title
        if request.labels:
            doubtful |= all(earlier[column] for column in columns)
        else:
            doubtful |= all(earlier) and bool(delimiter or len(earlier[0].split()) == 1)
    if doubtful:
        fault = f"none of {request.labels[0]}" if request.labels else "not a number"
        raise InputError(
            f"Line {index + 1} is {listed(names)}: either the header, or a value that is {fault}. "
            "Correct it, or name the column with --column."
            + " If it holds units, pass --units."
            * stacked
        )


def _decimal_comma(head: Head, index: int, title: str) -> bool:
    """Whether a line such as 1,5 is one number: the header or another line has one cell."""
    if not is_number(head.lines[index]):
        return False
    lines = [line.strip() for line in head.lines[index:] if line.strip()]
    if title.strip() and "," not in title and len(title.split()) == 1:
        return True
    return all(map(is_number, lines)) and any(
        re.fullmatch(r"-?\d+(,0\d+)?", line) for line in lines
    )


def _delimiter(line: str, request: Request) -> str | None:
    if "\t" not in line and request.is_label(line):
        return None
    for delimiter in _DELIMITERS:
        cells = cells_of(line, delimiter)
        if delimiter == "," and request.decimal == "," and is_number(line):
            continue
        if len(cells) > 1 and (delimiter != " " or _are_data(cells, request)):
            return delimiter
    return None


def _split(line: str, request: Request) -> list[str]:
    return cells_of(line, _delimiter(line, request))


def _are_data(cells: list[str], request: Request) -> bool:
    return all(is_datum(cell) or request.is_label(cell) for cell in cells)


def _is_data(line: str, above: str, request: Request) -> bool:
    delimiter = _delimiter(line, request)
    cells = cells_of(line, delimiter)
    if above and are_units(cells, [], range(len(cells)), request):  # such as 1/s
        return False
    if _are_data(cells, request):
        return True
    valued = any(is_number(cell) or request.is_label(cell) for cell in cells)
    return valued and len(cells_of(above, delimiter)) == len(cells)
