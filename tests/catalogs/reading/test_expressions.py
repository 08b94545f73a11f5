import math
import operator
import random

import numpy as np
import pytest

from covflow.catalogs.reading.expressions import DEEPEST, LONGEST, Expression
from covflow.catalogs.reading.operators import BadOperand, as_numbers, truth
from covflow.errors import InputError

IDS = [2**62, 2**62 + 1, -1]
COLUMNS = {
    "Z": np.array([0.3, 0.5, 0.7]),
    "SINGLE": np.array([0.1, 2**24, 1], ">f4"),
    "BYTE": np.array([200, 100, 0], np.uint8),
    "FLAG": np.array([1, 0, 1], np.int16),
    "GOOD": np.array([True, True, False]),
    "ID": np.array(IDS),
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
        ("ID % 2", [0, 1, 1]),
        ("(ID * 6364136223846793005 + 1) % 7", [(n * 6364136223846793005 + 1) % 7 for n in IDS]),
        ("where(GOOD, abs(-ID), 0) - 2**62", [0, 1, -(2**62)]),
        ("ID > 2.0**62", [0, 1, 0]),
        ("BYTE & ~(1 << 3)", [192, 100, 0]),
        ("~FLAG == 1", [0, 1, 0]),
    ],
)
def test_values(text, expected):
    assert as_numbers(Expression(text).evaluate(COLUMNS)).tolist() == expected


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
        ("GOOD & 160 < RA < 190", r"means \(GOOD & 160\) < RA < 190.*GOOD & \(160 < RA < 190\)"),
        ("GOOD | 0.4 < `a b`", r"as in GOOD \| \(0.4 < `a b`\)"),
        ("GOOD & MASK & 4 == 0", "parentheses"),
        ("Z > 0.4 & GOOD", r"\(Z > 0.4\) & GOOD"),
        ("~N == 2", r"~\(N == 2\)"),
        ("not GOOD & (Z > 1)", r"acts on \(GOOD & \(Z > 1\)\)"),
        ("A | B and C", "parentheses"),
        ("N == 2 or 1", "stands alone"),
        ("Z < 0.5 == True", "in a chain"),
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


@pytest.mark.parametrize(
    "text", ["FLAG << 99999999999", "Z & 1", "not BYTE", "TYPE + 1", "Z == 'a'", "Z[0]", "POS[3]"]
)
def test_operands_of_the_wrong_kind(text):
    with pytest.raises(BadOperand):
        as_numbers(Expression(text).evaluate(COLUMNS))


NUMBERS = {
    "ID": np.array([39627793024027648, 39627793024027649, 2**63 - 1, -(2**63), -7, 0]),
    "U": np.array([2**64 - 1, 2**63, 39627793024027649, 1, 5, 2**53 + 1], ">u8"),
    "N": np.array([-128, 127, 3, -1, 2, 1], np.int8),
    "X": np.array([0.5, -2.25, 2.0**63, 1e-3, 39627793024027648, 2.0**53]),
    "F": np.array([0.1, 3, -7, 2**24, 1e10, 1], np.float32),
}
ON_ANY = {"+": operator.add, "-": operator.sub, "*": operator.mul, "//": operator.floordiv}
ON_ANY |= {"%": operator.mod, "<": operator.lt, "==": operator.eq, ">=": operator.ge}
ON_INTEGERS = {"&": operator.and_, "|": operator.or_}
BY_A_FEW = {"<<": operator.lshift, ">>": operator.rshift, "**": operator.pow}
CALLS = {"abs": abs, "-": operator.neg, "floor": math.floor, "ceil": math.ceil}


def random_expression(rng, depth, names):
    """Its text, and its value in each row in Python's own numbers."""
    if not depth:
        if rng.random() < 0.7:
            name = rng.choice(names)
            return name, NUMBERS[name].tolist()
        number = rng.choice([2, 3, 10, -5, 2**32, 2**63, 2**64 - 1, 39627793024027649])
        return f"({number})", [number] * 6
    is_whole = "X" not in names
    if not is_whole and rng.random() < 0.3:
        return random_expression(rng, depth, ["ID", "U", "N"])
    text, values = random_expression(rng, depth - 1, names)
    sign = rng.choice([*ON_ANY, "abs", "-"] + [*ON_INTEGERS, *BY_A_FEW, *CALLS, "max"] * is_whole)
    if sign in CALLS and (sign != "-" or rng.random() < 0.5):
        return f"({sign}({text}))", list(map(CALLS[sign], values))
    other, others = random_expression(rng, rng.randrange(depth), names)
    if sign == "max":
        return f"maximum({text}, {other})", list(map(max, values, others))
    if sign in BY_A_FEW:
        few = rng.randrange(4 if sign == "**" else 70)
        other, others = few, [few] * 6
    values = list(map((ON_ANY | ON_INTEGERS | BY_A_FEW)[sign], values, others))
    # The factor makes a number of a condition, as & and | would join conditions.
    return f"(({text} {sign} {other}) * 1)", [value * 1 for value in values]


def test_values_are_those_of_pythons_integers_and_floats():
    rng, tried = random.Random(1), 0
    while tried < 600:
        try:
            text, expected = random_expression(rng, 3, list(NUMBERS))
        except ZeroDivisionError:
            continue
        if max(map(abs, expected)) < 2**500:
            values, state = Expression(text).evaluate(NUMBERS)
            assert state is None
            assert np.broadcast_to(values, 6).tolist() == expected, text
            tried += 1


def test_a_cut_is_known_only_if_no_value_of_the_missing_ones_could_change_it():
    rng = random.Random(2)
    grid = np.array(np.meshgrid(*[[0, 1, 9]] * 3)).reshape(3, -1)
    columns = {
        "A": np.ma.masked_equal(grid[0], 9),
        "B": np.where(grid[1] == 9, np.nan, grid[1]),
        "C": np.ma.masked_equal(grid[2], 9) == 1,
    }

    def cut(depth):
        """Its text, and Kleene's value in each row, which is 1/2 for unknown."""
        if not depth:
            place = rng.randrange(3)
            form, flips = rng.choice([("{} != 0", 0), ("{} < 1", 1), ("{}", 0), ("2 * {} > 1", 0)])
            return form.format("ABC"[place]), np.where(grid[place] == 9, 0.5, grid[place] ^ flips)
        (left, a), (right, b) = cut(depth - 1), cut(rng.randrange(depth))
        return rng.choice(
            [
                (f"not ({left})", 1 - a),
                (f"~({left})", 1 - a),
                (f"({left}) == False", 1 - a),
                (f"1 - ({left})", 1 - a),
                (f"where({left}, 0, 1)", 1 - a),
                (f"({left}) and ({right})", np.minimum(a, b)),
                (f"({left}) or ({right})", np.maximum(a, b)),
                (f"isfinite(A) & ({left})", np.minimum(grid[0] != 9, a)),
            ]
        )

    for _ in range(200):
        text, expected = cut(3)
        values, state = truth(Expression(text).evaluate(columns))
        known = np.where(state != 0 if state is not None else False, 0.5, values)
        assert known.tolist() == expected.tolist(), text
