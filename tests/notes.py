"""Tests know a warning by its code, so that its words are free to improve."""

import contextlib

import pytest

from covflow import CovflowWarning


@contextlib.contextmanager
def warns(*codes, naming=""):
    """Expect warnings with these codes and no others. One must hold `naming`, such as a file."""
    with pytest.warns(CovflowWarning) as caught:
        yield caught
    ours = [each.message for each in caught if each.category is CovflowWarning]
    assert {each.code for each in ours} == set(codes), ours
    assert any(naming in str(each) for each in ours), ours


def codes(result):
    """Of the notes of a reduction or a run."""
    return [note.code for note in result.notes]


def note(result, code):
    """The words of its one note with this code."""
    (found,) = (each for each in result.notes if each.code == code)
    return str(found)
