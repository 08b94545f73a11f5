import sys

import numpy as np
import pytest

import covflow
from tests.exchange import foreign
from tests.exchange.foreign import BINS, checkout


@pytest.fixture
def succeed(command, tmp_path, monkeypatch):
    """Run a command in `tmp_path`, drawing no report, and return what it printed."""
    from covflow.analysis import reduction

    monkeypatch.setattr(reduction, "render_report", lambda *_: "")
    monkeypatch.chdir(tmp_path)

    def call(line):
        status, text = command(*line.split())
        assert status == 0, text
        return text

    return call


@pytest.fixture
def refuse(command, succeed, tmp_path):
    """Run a command that must stop with `message`, and leave no trace."""

    def call(line, message):
        before = sorted(tmp_path.rglob("*"))
        status, text = command(*line.split())
        assert (status, message in text) == (2, True), text
        assert sorted(tmp_path.rglob("*")) == before

    return call


@pytest.fixture(scope="session")
def pycorr():
    sys.path.insert(0, str(checkout("pycorr")))
    import pycorr
    from pycorr.twopoint_counter import BaseTwoPointCounter

    class DoubleLoop(BaseTwoPointCounter):
        """pycorr's own engine needs a fork of Corrfunc. All but the loop is still pycorr's."""

        name = "loop"

        def run(self):
            def catalog(positions, weights):
                if self.mode == "theta":
                    return covflow.Catalog.from_sky(*positions, weights=weights[0])
                return covflow.Catalog(np.transpose(positions), weights[0])

            dims = BINS[self.mode].dims
            bins = covflow.Bins(**dict(zip(dims, self.edges, strict=True)), los=self.los_type)
            first = catalog(self.positions1, self.weights1)
            second = None if self.autocorr else catalog(self.positions2, self.weights2)
            self.wcounts = foreign.ordered_pairs(first, second, bins, self.boxsize)[0]

    yield pycorr
    sys.path.remove(str(checkout("pycorr")))


@pytest.fixture(scope="session")
def lsstypes():
    sys.path.insert(0, str(checkout("lsstypes")))
    import lsstypes

    yield lsstypes
    sys.path.remove(str(checkout("lsstypes")))
