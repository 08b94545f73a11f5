import tomllib
from pathlib import Path

from tests.manual.pages import blocks
from tests.workflow.test_desi_example import write_desi
from tests.workflows import write_workflow


def prepare():
    """The page's workflow, in bins that a few small files can fill."""
    write_desi(Path(), mocks=3, size=600, data_files=1)
    (_, text), _ = blocks("survey", "toml")
    edges = {"start": 20, "stop": 100, "step": 20}
    smaller = {"bins": {"s": edges, "mu": 1}, "reduce": {"m": 2, "s": edges, "ells": [0]}}
    smaller["reduce"] |= {"method": None, "fit": None}
    write_workflow(Path(), tomllib.loads(text), "lrg", **smaller)
