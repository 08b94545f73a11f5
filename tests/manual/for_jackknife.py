import tomllib
from pathlib import Path

import numpy as np
from astropy.table import Table

from tests.manual.pages import blocks
from tests.workflows import write_workflow


def prepare():
    """The page's workflow, with fewer patches for its small files."""
    rng = np.random.default_rng(1)
    for name, size in (("galaxies", 500), ("randoms", 5000)):
        Table(rng.random((size, 3)) * 200, names=["x", "y", "z"]).write(f"{name}.fits")
    ((_, text),) = blocks("jackknife", "toml")
    write_workflow(Path(), tomllib.loads(text), "cut", jackknife={"patches": 12})
