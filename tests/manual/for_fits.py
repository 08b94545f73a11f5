import covflow
from tests.analysis.test_fits import BINS, mocks


def prepare():
    covflow.analyse(mocks(12), "runs/demo", method="fitted", **BINS)
