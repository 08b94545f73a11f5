import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from covflow.catalogs.loading import read_catalog
from covflow.catalogs.reading.formats import decoding
from covflow.errors import InputError

CLEAN = "x y z\n1234.5 -0.1 3\n0.25 5e-120 -2000.125\n"
POINTS = [[1234.5, -0.1, 3], [0.25, 5e-120, -2000.125]]
ROWS = CLEAN.removeprefix("x y z\n")
CSV = CLEAN.replace(" ", ",")
NAMED = "id,x,y,z\n{},1234.5,-0.1,3\nb,0.25,5e-120,-2000.125\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "mock.txt"

    def read(text, **keys):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_catalog(path, **keys).positions.tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.rstrip(),
        CLEAN + "\x1a",
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", " \r\n\r\n").replace(" ", "   "),
        CLEAN.replace(" ", "\t\t"),
        CLEAN.replace(" ", " \t", 3),
        CLEAN.replace(" ", " | "),
        CLEAN.replace(".", ","),
        CLEAN.replace(".", ",").replace(" ", ";"),
        CLEAN.replace(" ", "\t").replace(".", ",").replace("1234", "1\u00a0234"),
        CLEAN.replace(" ", ";").replace(".", ",").replace("2000", "2.000"),
        CLEAN.replace("1234.5", "+1.2345D+03")
        .replace("5e-120", "0.5-119")
        .replace("-0", "\u22120"),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(" ", "\t").encode("utf-16"),
        ("# Keihänen\n" + CLEAN).encode("cp1252"),
        ROWS,
        "#" + CLEAN.replace("3\n", "3 # first\n# 7 8 9\n"),
        "% x y z\n" + ROWS,
        "# columns: x, y, z\n# made last week\n" + ROWS,
        "# x [Mpc/h] y [Mpc/h] z [Mpc/h]\n" + ROWS,
        "#\n" * 40_000 + CLEAN,
        "My mock catalogue\nRun 12 at z = 0.5\n\n" + CLEAN,
        "x y z\nMpc/h Mpc/h Mpc/h\n--- --- ---\n" + ROWS,
        "sep=,\n" + CSV.replace(",", ", "),
        "Mock 7,,\n,,\n" + CSV + ",,\n , ,\n",
        CSV.replace("\n", ",\n"),
        CSV.replace("x,y,z", "X (Mpc/h),Y (Mpc/h),Z (Mpc/h)"),
        CSV.replace("1234.5", '"1,234.5"'),
        re.sub(r"[^,\n]+", lambda cell: f'"{cell[0].replace(".", ",")}"', CSV),
        NAMED.format("NGC 1 #2"),
        NAMED.format('"a, ""b""\nc"'),
        NAMED.format('5" disc'),
        NAMED.format("#N/A"),
        NAMED.format("NGC 1 a").replace(",", "\t"),
        NAMED.format('"NGC 1"').replace(",", " "),
        NAMED.format("").replace("id", ""),
    ],
    ids=lambda text: ascii(text[:40]),
)
def test_every_way_of_saving_gives_the_same_bits(read, text):
    assert read(text) == POINTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2\n" + ROWS, "line 1: 1 value .* skip_rows = 1"),
        ("0,1,2\n1.5,2.5,3.5\n", "header or the first row"),
        ("x;y;z\n1,234;2;3\n", r"line 2, column x: '1,234' could be 1\.234 or 1234"),
        ("x;y;z\n1,5;2,5;3,5\n1.5;2;3\n", "line 3, column x: .*decimal mark is ','"),
        ("abc 2.5 3.5\n" + ROWS, "line 1, column col1: 'abc' is not a number"),
        ("about 1.5 2.5 3.5\n" + ROWS, "line 1: 4 values"),
        ("1.5 abc def\n" + ROWS, "line 1, column col2"),
        ("x y z\nabc 2\n" + ROWS, "line 2: 2 values"),
        ("***** ***** *****\n" + ROWS, "line 1, column col1"),
        (CLEAN + "1.5 2.", "line 4: 2 values .* truncated"),
        (CLEAN + "1 2 3 4\n", "line 4: 4 values"),
        (CLEAN + CLEAN, "line 4, column x: 'x' is not a number"),
        (CLEAN + "\n\n1 nan 3\n", r"line 6, row 2 .*column y"),
        (CLEAN + "1_0 2 3\n", "'1_0' is not a number"),
        (CLEAN + "1-100 2 3\n", "'1-100' is not a number"),
        (CLEAN + "\0" * 9, "damaged"),
        (CSV + "#DIV/0!,2,3\n", "line 4, row 2 .*missing"),
        (NAMED.format("a") + "Total,1,2,3\n", "line 4: 'Total' looks like a summary"),
        (NAMED.format('"a'), "line 2: the quotation marks"),
        ("x y z\n1 2 3 4\n", "Line 1 is not taken as the header"),
        ("x y z x\n1 2 3 4\n", "repeats 'x'"),
        ("# nothing\n\n", "no rows"),
    ],
)
def test_what_is_in_doubt_is_named_and_never_dropped(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("spelling", ["{}", " +{}", "{}.0", "{:,}"])
def test_long_identifiers_are_exact_however_they_are_spelled(read, spelling):
    rows = [f"{n};0.5;0;{spelling.format(2**63 + n)}" for n in range(4)]
    assert read("\n".join(["x;y;z;id", *rows]), select="id % 3 == 0") == [[1, 0.5, 0]]


def test_keys_settle_the_doubts(read):
    assert read("2\n" + ROWS, skip_rows=1) == POINTS
    assert read("0 1 2\n" + ROWS, skip_rows=0) == [[0, 1, 2], *POINTS]
    assert read("x;y;z\n1,234;2;3\n", decimal=",") == [[1.234, 2, 3]]
    assert read("x;y;z\n1,234;2;3\n", decimal=".") == [[1234, 2, 3]]
    assert read("x;y;z\n1 234;2 345;3 456\n", delimiter=";") == [[1234, 2345, 3456]]
    russian = CLEAN.replace("x", "икс").encode("cp1251")
    assert read(russian, position=["икс", "y", "z"], encoding="cp1251") == POINTS
    with pytest.raises(InputError, match="set encoding"):
        read(russian, position=["икс", "y", "z"])


@settings(max_examples=20)
@given(
    rows=st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 3), min_size=1),
    copies=st.sampled_from([1, 40]),
    delimiter=st.sampled_from([" ", "   ", "\t", ",", ", ", ";"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-16"]),
    spelling=st.sampled_from(["{!r}", "{:.17e}", '"{!r}"', "{:+.17E}"]),
    chunk=st.integers(64, 999),
)
def test_values_and_line_numbers_do_not_depend_on_where_chunks_end(
    read, rows, copies, delimiter, end, encoding, spelling, chunk
):
    rows = (rows * 3)[:3] * copies
    lines = ["xyz", *([spelling.format(value) for value in row] for row in rows)]
    text = "".join(delimiter.join(line) + end for line in lines)
    bad_line = len(text.splitlines()) + 1
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(decoding, "CHUNK_BYTES", chunk)
        assert read(text.encode(encoding)) == [list(row) for row in rows]
        with pytest.raises(InputError, match=f"line {bad_line}, row {len(rows)} "):
            read((text + delimiter.join(["1", "inf", "1"])).encode(encoding))
