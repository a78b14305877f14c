"""Telling a row of units from a damaged first row of data.

Text where a number belongs may be either. So a row counts as units only if it shows one.
"""

import re
import unicodedata
from collections.abc import Sequence
from itertools import zip_longest

from seqopt.cli.data.numbers import is_datum, is_missing
from seqopt.cli.data.request import Request
from seqopt.cli.data.text import readings

_SYMBOL = (
    "[pnuμmcdhkMG]?(m|g|s|l|L|A|V|W|J|N|Pa|Hz|Ω|[Oo]hm|Wh|Ah|eV|mol|bar|rad|B|bit|Sv|Gy|Bq|lx)"
    "|[nuμm][FHTSM]|[KCFThdta%‰°$€£¥]|[°o] ?[CF]|deg ?[CF]?|dB[Am]?|pp[mbt]|mmHg|pH|[kM]t|k?cal"
)
_NAME = (
    "(milli|centi|kilo|micro)?(sec(ond)?|met(er|re)|gram|lit(er|re)|volt|amp|watt)s?"
    "|(min(ute)?|hour|hr|day|week|month|year|yr|degree|count|unit|piece|pc|item|point|lb)s?"
    "|in|inch(es)?|ft|feet|mi|mph|oz|gal|psi|atm|rpm|bpm|cfs|ha|px|percent|pct|celsius|kelvin"
    r"|usd|eur|gbp|chf|jpy|utc|a\.u\.|(yyyy|yy|mm|dd|hh|ss)([-/.: ](yyyy|yy|mm|dd|hh|ss))*"
)
_FACTOR = rf"({_SYMBOL}|(?i:{_NAME}))(\^?[-−]?\d)?"
_UNIT = re.compile(rf"(1/|10\^[-−]?\d+ ?)?{_FACTOR}([ /*·⋅.]{_FACTOR}){{0,4}}")
_BRACKETS = re.compile(r"\[(.*)\]|\((.*)\)")
_BLANK = ("", "-", "–", "—")


def is_unit(cell: str) -> bool:
    """Whether a cell is a unit such as mm, m³/s or 10^8 kg."""
    texts = (unicodedata.normalize("NFKC", text).strip() for text in readings(cell))
    return not is_missing(cell) and any(map(_UNIT.fullmatch, texts))


def are_units(
    cells: Sequence[str], below: Sequence[str], columns: Sequence[int], request: Request
) -> bool:
    """Whether `cells` hold no value, and a unit above a value. `columns` are those to be read."""
    shown = False
    for column, (cell, value) in enumerate(zip_longest(cells, below, fillvalue="")):
        cell, read = cell.strip(), column in columns
        if cell in _BLANK or (is_missing(cell) and not read):
            continue
        if read and (request.is_label(cell) or request.needs_one(cell)):
            return False
        if is_datum(cell) and not is_unit(cell):
            return False
        if request.is_label(value) or request.needs_one(value):
            choices = cell.strip("[]()").split("/")
            shown |= _is_bracketed(cell) or (len(choices) > 1 and request.is_label(choices[0]))
        elif not below or (value.strip() and is_datum(value)):
            shown |= _is_bracketed(cell) or is_unit(cell)
    return shown


def _is_bracketed(cell: str) -> bool:
    """Brackets mark any unit, but also an accountant's negative number and a missing value."""
    if not (found := _BRACKETS.fullmatch(cell)):
        return False
    inside = (found[1] or found[2] or "").strip()
    if inside in _BLANK or is_unit(inside):
        return True
    return not is_datum(inside) and inside.lower() not in ("blank", "empty", "error", "no data")
