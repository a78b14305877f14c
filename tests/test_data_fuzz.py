"""A data file gives observations or an InputError, whatever it holds.

FUZZ_EXAMPLES=20000 makes a long run.
"""

import gzip
import math
from contextlib import suppress
from functools import cache

from hypothesis import given
from hypothesis import strategies as st
from test_data import CLEAN, FAILS, GRADES, PAIR, SEMICOLONS, VALUES, read
from test_fuzz import fuzz
from test_workbooks import SHEET, TABLE, parts_of, saved, zipped

from seqopt import InputError

TEXTS = [
    "",
    CLEAN,
    SEMICOLONS,
    CLEAN.replace("\n", "\nyr,m³/s\n", 1),
    "grade,volume\ngood,1\ntrès bon,2\n",
    "volume\npass\nFAIL\n",
]
WORDS = ["1", "234", "volume", "NA", "é", "\ufeff", "\0", "٣", "²", "pass", "good", "mm", "·"]
MARKUP = ["<f/>", "<v>", "</c>", ' t="s"', ' s="9"', ' r="0"', '<row r="9"/>', "<c/>", "A", "9"]


def noise(pieces):
    piece = st.sampled_from(pieces).map(str.encode) | st.binary(max_size=2)
    return st.lists(piece, max_size=25).map(b"".join)


def assert_read_or_refused(content, request):
    kinds = request["kinds"]
    names = [request.pop("name"), "1"][: len(kinds)]
    with suppress(InputError):
        for x in read(content, *names * bool(names[0]), **request):
            for value, kind in zip(x if len(kinds) > 1 else [x], kinds, strict=True):
                assert value in GRADES if kind is GRADES else math.isfinite(value)


requests = st.fixed_dictionaries(
    {
        "name": st.sampled_from(["", "volume", "2", "0"]),
        "kinds": st.sampled_from([[None], PAIR, [FAILS], [GRADES], [GRADES, None]]),
        **dict.fromkeys(["live", "binary", "units"], st.booleans()),
    }
)


@fuzz
@given(
    st.sampled_from([*map(str.encode, TEXTS), CLEAN.encode("utf-16")]),
    st.integers(0, 60),
    noise([*',;\t\n\r"#. -e|[]()/', *WORDS]),
    requests,
)
def test_text(base, at, inserted, options):
    assert_read_or_refused(base[:at] + inserted + base[at:], options)


@cache
def packed(kind):
    return saved(TABLE) if kind == "xlsx" else gzip.compress(CLEAN.encode(), mtime=0)


@fuzz
@given(st.sampled_from(["gz", "xlsx"]), st.integers(4, 5000), st.integers(1, 255))
def test_damage_to_a_packed_file_never_changes_a_value(kind, at, flipped):
    content = bytearray(packed(kind))
    content[at % len(content)] ^= flipped
    with suppress(InputError):
        assert read(bytes(content), "volume") == VALUES


@fuzz
@given(
    st.sampled_from([SHEET, SHEET, SHEET, "xl/workbook.xml", "xl/styles.xml"]),
    st.integers(0, 1000),
    st.integers(0, 3),
    st.lists(st.sampled_from(MARKUP), max_size=2).map("".join),
    requests,
)
def test_the_xml_of_a_workbook(name, at, removed, inserted, options):
    parts = parts_of(packed("xlsx"))
    parts[name] = parts[name][:at] + inserted.encode() + parts[name][at + removed :]
    assert_read_or_refused(zipped(parts), options)
