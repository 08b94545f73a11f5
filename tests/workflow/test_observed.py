"""What the real catalogue takes from the tables of the mocks."""

import pytest

from covflow import InputError
from covflow.workflow.workflow import load_workflow
from tests.workflows import from_files, write_workflow

WEIGHTED = from_files("m{mock}.fits") | {"weight": "fkp", "select": "kept"}


def observed(folder, own=None, **changes):
    keys = {"mocks": WEIGHTED, "observed": {"files": "data.fits"} | (own or {})} | changes
    return load_workflow(write_workflow(folder, **keys)).observed


@pytest.mark.parametrize(
    ("randoms", "subsets"),
    [({}, 50), ({"size": 2}, 25), ({"subsets": 1, "size": 50, "dilution": 0.14}, 1)],
)
def test_its_randoms_are_split_as_the_covariance_assumes(tmp_path, randoms, subsets):
    found = observed(tmp_path, randoms=randoms).ensemble.randoms
    assert (found.subsets, found.size) == (subsets, randoms.get("size", 1))
    assert found.dilution == randoms.get("dilution")


def test_the_randoms_of_the_mocks_are_read_as_for_the_mocks(tmp_path):
    found = observed(
        tmp_path, {"weight": "sys"}, randoms={"files": "r.fits", "select": ""}
    ).ensemble.randoms
    assert (found.files, found.weight, found.select) == (("r.fits",), "fkp", None)


@pytest.mark.parametrize("shared", [False, True])
def test_its_own_randoms_inherit_from_it(tmp_path, shared):
    own = {"weight": "sys", "randoms": {"files": "own.fits"}}
    randoms = {"files": "r.fits", "hdu": 2, "shared": shared}
    found = observed(tmp_path, own, randoms=randoms, tracers={"a": {}, "b": {}}).ensemble.randoms
    assert (found.files, found.weight, found.select, found.hdu) == (("own.fits",), "sys", "kept", 2)


def test_another_column_of_bits_keeps_the_convention(tmp_path):
    mocks = WEIGHTED | {"bitweights": "a", "convention": "desi"}
    found = observed(tmp_path, {"bitweights": "b"}, mocks=mocks).ensemble.tracers["main"].mocks
    assert (found.bitweights, found.convention) == (("b",), "desi")


@pytest.mark.parametrize(
    ("own", "changes", "message"),
    [
        ({}, {"shifted": {"files": "shifted/*.fits"}}, r"give observed\.shifted\.files"),
        ({"randoms": {"size": 2}}, {}, "files and columns, and no more"),
        ({}, {"randoms": {"size": 4}}, "whole number of subsets of size 4"),
    ],
)
def test_what_cannot_be_inherited_is_refused(tmp_path, own, changes, message):
    with pytest.raises(InputError, match=message):
        observed(tmp_path, own, **changes)


def test_a_built_in_one_is_like_the_mocks_and_is_none_of_them(tmp_path):
    workflow = load_workflow(write_workflow(tmp_path, seed="7", observed={"generator": "poisson"}))
    mocks, real = workflow.ensemble, workflow.observed.ensemble
    assert real.tracers["main"].mocks == mocks.tracers["main"].mocks.model_copy(update={"count": 1})
    assert real.stream("0", "points").random() != mocks.stream("0", "points").random()
