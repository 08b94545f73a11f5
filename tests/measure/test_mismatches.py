"""Workflows that would run but give a wrong ξ are warned of, and their mended forms are not."""

import numpy as np
import pytest

from covflow.analysis.outcome import reduce_folder
from covflow.flow.plan import preflight
from covflow.measure.inspection import inspect_a_mock
from covflow.measure.job import Job
from covflow.workflow.workflow import load_workflow
from tests.notes import warns
from tests.workflows import from_files, write_points, write_workflow


@pytest.fixture
def mismatches(tmp_path):
    write_points(tmp_path / "mock0.fits", 3000, 1, v=np.zeros(3000))

    def found(mocks=None, **changes):
        mocks = from_files("mock{mock}.fits") | (mocks or {})
        workflow = load_workflow(write_workflow(tmp_path, mocks=mocks, **changes))
        inputs = preflight.checked_inputs(workflow)
        job = Job.of(workflow, inputs.shared_randoms, workflow.path + str(changes))
        return {n.code: str(n) for n in inspect_a_mock(job, inputs.mocks, must_load=True).notes}

    return found


def test_a_slab_may_be_displaced_only_along_its_periodic_axes(mismatches):
    geometry = {"periodic": ["y", "z"]}
    assert mismatches({"position": ["x", "y + 50", "z - 300"]}, geometry=geometry) == {}
    assert "other-footprint" in mismatches({"position": ["x + 50", "y", "z"]}, geometry=geometry)


def test_shifted_randoms_are_checked(mismatches, tmp_path):
    for side, name in ((100, "right"), (150, "wrong")):
        write_points(tmp_path / f"{name}0.fits", 6000, 2, side)
    assert mismatches(shifted={"files": "right{mock}.fits"}) == {}
    assert "shifted" in mismatches(shifted={"files": "wrong{mock}.fits"})["other-units"]


def test_tracers_whose_subsets_share_points(mismatches, tmp_path):
    write_points(tmp_path / "randoms.fits", 20_000, 2)

    def selected(*selections):
        tracers = {name: {"select": each} for name, each in zip("ab", selections, strict=True)}
        return mismatches(tracers=tracers, randoms={"files": "randoms.fits"})

    assert selected("z < 50", "z > 50") == selected("z < 70", "z < 70") == {}
    assert "shared-random-points" in selected("z < 70", "z > 30")


def test_velocities_along_another_axis_than_the_line_of_sight(mismatches):
    mocks = {"velocity": "v", "axis": "x", "redshift": 1, "box_size": 100}
    assert mismatches(mocks, cosmology={"omega_m": 0.3}, bins={"los": "x"}) == {}
    assert 'set los = "x"' in mismatches(mocks, cosmology={"omega_m": 0.3})["line-of-sight"]


def test_an_axis_as_the_line_of_sight_on_the_sky(mismatches, tmp_path):
    write_points(tmp_path / "randoms.fits", 9000, 2)
    mocks, randoms = {"sky": ["x", "y / 2", "z / 1000"]}, {"files": "randoms.fits"}
    tables = {"cosmology": {"omega_m": 0.3}, "geometry": None, "randoms": randoms}
    assert mismatches(mocks, bins={"los": "midpoint"}, **tables) == {}
    assert 'set los = "midpoint"' in mismatches(mocks, **tables)["line-of-sight"]


def test_every_reduction_repeats_the_mismatches_until_the_files_are_mended(tmp_path, run):
    def write_mocks(side):
        for number in range(3):
            write_points(tmp_path / f"mock{number}.fits", 400, number, side)

    def has_mismatches(outcome):
        return any("same units" in message for message in outcome.warnings)

    write_mocks(200)
    workflow = write_workflow(tmp_path, mocks=from_files("mock*.fits"))
    with warns("other-units", naming="mock mock"):
        first = run(workflow)
    assert all(map(has_mismatches, (first, run(workflow), reduce_folder(first.folder))))
    write_mocks(100)
    assert not has_mismatches(run(workflow, recount_changed=True))
