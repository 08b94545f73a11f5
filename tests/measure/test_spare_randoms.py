import numpy as np

from covflow.measure.job import Job
from covflow.workflow.inputs import find_inputs
from covflow.workflow.workflow import load_workflow
from tests.manual.samples import write_survey
from tests.workflows import write_workflow


def test_a_mock_keeps_only_the_randoms_that_it_draws_and_its_subsets_stay_the_same(tmp_path):
    write_survey(tmp_path / "mock0.fits", 100, 1)
    write_survey(tmp_path / "own0.fits", 5000, 2)
    keys = {
        "mocks": {"files": "mock{mock}.fits", "sky": ["RA", "DEC", "Z"], "weight": "WEIGHT"},
        "randoms": {"files": "own{mock}.fits", "subsets": 3},
        "cosmology": {"omega_m": 0.3},
        "bins": {"s": [10, 30]},
    }
    workflow = load_workflow(write_workflow(tmp_path, keys))
    job = Job.of(workflow, {}, "spare")
    whole = job.load(find_inputs(workflow).mocks[0])
    kept = whole.without_spare_randoms()
    assert len(kept.own_randoms["main"]) == 300
    for subset in range(3):
        before, after = (job.randoms.subset(mock, "main", subset) for mock in (whole, kept))
        np.testing.assert_array_equal(after.positions, before.positions)
        np.testing.assert_array_equal(after.weights, before.weights)
