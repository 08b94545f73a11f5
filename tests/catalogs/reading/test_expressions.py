import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from covflow.catalogs.reading.expressions import DEEPEST, LONGEST, Expression
from covflow.catalogs.reading.operators import BadOperand
from covflow.errors import InputError

COLUMNS = {
    "Z": np.array([0.3, 0.5, 0.7]),
    "SINGLE": np.array([0.1, 2**24, 1], ">f4"),
    "BYTE": np.array([200, 100, 0], np.uint8),
    "FLAG": np.array([1, 0, 1], np.int16),
    "GOOD": np.array([True, True, False]),
    "ID": np.array([2**62, 2**62 + 1, -1]),
    "POS": np.arange(9).reshape(3, 3),
    "TYPE": np.array([b"LRG ", b"ELG", b"LRG"]),
    "n(z) #1": np.array([1.0, 2.0, 4.0]),
}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.4 < Z < 0.6", [0, 1, 0]),
        ("Z > 0.4 and not FLAG or BYTE == 200", [1, 1, 0]),
        ("(Z > 0.4) & ~GOOD | (Z < 0.4)", [1, 0, 1]),
        ("~FLAG", [0, 1, 0]),
        ("GOOD + GOOD", [2, 2, 0]),
        ("BYTE * BYTE - BYTE", [39800, 9900, 0]),
        ("-BYTE", [-200, -100, 0]),
        ("SINGLE + 1", [float(np.float32(0.1)) + 1, 2**24 + 1, 2]),
        ("SINGLE > 0.1", [1, 1, 1]),
        ("ID == 4611686018427387905", [0, 1, 0]),
        ("ID & 1 != 0", [0, 1, 1]),
        ("(ID & 2**63) != 0", [0, 0, 1]),
        ("(BYTE >> 2) & ~2", [48, 25, 0]),
        ("POS[1] / `n(z) #1`", [1, 2, 1.75]),
        ("(POS * FLAG)[2]", [2, 0, 8]),
        ("TYPE == 'LRG'", [1, 0, 1]),
        ("where(GOOD,\n SQRT(`n(z) #1`**2), -1)", [1, 2, -1]),
        ("9**9**9**9 + Z", [np.inf] * 3),
        ("1" * 400 + " * Z", [np.inf] * 3),
        ("(FLAG << 99999999999) + 1", [1, 1, 1]),
    ],
)
def test_values(text, expected):
    assert Expression(text)(COLUMNS).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("open('f')", "unknown function"),
        ("Z.real", "backticks"),
        ("np.sqrt(Z)", "not allowed"),
        ("[z for z in Z]", "not allowed"),
        ("lambda: 1", "not allowed"),
        ("POS[:, 0]", "not allowed"),
        ("Z in (1, 2)", "not allowed"),
        ("'a' * 9", "text can only be compared"),
        ("sqrt(Z, Z)", "takes 1 argument"),
        ("Z ^ 2", r"write \*\*"),
        ("Z = 1", "use =="),
        ("Z > 0 && Z < 1", "use =="),
        ("Z # * 2", "backticks"),
        ("BYTE > 1 & FLAG < 2", "parentheses"),
        ("(Z > 1) & BYTE > 3", "parentheses"),
        ("Z+" * LONGEST + "Z", "characters"),
        ("-" * (DEEPEST + 1) + "Z", "nested"),
        ("-" * (LONGEST - 1) + "Z", "nested"),
        ("(" * 900 + "Z" + ")" * 900, "nested"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        Expression(text)


@pytest.mark.parametrize("text", ["Z & 1", "not BYTE", "TYPE + 1", "Z == 'a'", "Z[0]", "POS[3]"])
def test_operands_of_the_wrong_kind(text):
    with pytest.raises(BadOperand):
        Expression(text)(COLUMNS)


OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}


def combine(left, sign, right):
    with np.errstate(all="ignore"):
        return f"({left[0]} {sign} {right[0]})", OPERATIONS[sign](left[1], right[1])


@given(
    st.recursive(
        st.sampled_from([(n, COLUMNS[n].astype(float)) for n in ("Z", "SINGLE", "BYTE", "ID")]),
        lambda inner: st.builds(combine, inner, st.sampled_from([*OPERATIONS]), inner),
        max_leaves=8,
    )
)
def test_arithmetic_is_that_of_float64(case):
    np.testing.assert_array_equal(Expression(case[0])(COLUMNS).astype(float), case[1])
