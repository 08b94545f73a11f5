import numpy as np
import pytest
from scipy.special import eval_legendre

from covflow.errors import InputError
from covflow.reduce.xi.projections import lay_out
from covflow.settings import EdgeRange

S = np.array([1.25, 2, 5, 20])


@pytest.mark.parametrize("lowest_mu", [0, -1])
def test_truncated_multipoles_integrate_up_to_the_stripe(lowest_mu):
    mu = np.linspace(lowest_mu, 1, 20_001)
    centres = (mu[1:] + mu[:-1]) / 2
    limit = np.sqrt(1 - 1 / S[:-1] ** 2)
    xi = np.where(np.abs(centres) > limit[:, None], np.nan, 1 + centres**2)
    layout = lay_out({"s": S, "mu": mu}, ells=[0, 2, 4], rp_min=1)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    nodes = np.outer(limit, nodes)
    expected = [
        (ell + 0.5) * limit * (((1 + nodes**2) * eval_legendre(ell, nodes)) @ weights)
        for ell in (0, 2, 4)
    ]
    # At most one bin is lost at each end, where the integrand is under 9.
    np.testing.assert_allclose(layout.project(xi), np.ravel(expected), atol=18 * (mu[1] - mu[0]))
    assert np.isfinite(layout.least(xi)).all()
    assert layout.coordinates["rp_min"].tolist() == [1] * 9


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"ells": [0], "rp_min": 2}, r"1.25 to 2, 2 to 5, .* zero probability.* edges at 5"),
        ({"ells": [0], "rp_min": 30}, "larger separations"),
        ({"ells": [0], "rp_min": -1}, "above 0"),
        ({"rp_min": 1}, "needs ells"),
    ],
)
def test_bad_truncations(choices, message):
    with pytest.raises(InputError, match=message):
        lay_out({"s": S, "mu": np.linspace(0, 1, 11)}, **choices)


def test_shifted_logarithmic_edges_are_the_papers():
    expected = 10 ** (0.32 + 0.038 * np.arange(50)) - 2
    keys = {"start": expected[0], "stop": expected[-1], "count": 49, "spacing": "shifted-log"}
    np.testing.assert_allclose(EdgeRange(**keys, shift=2).edges(), expected, rtol=1e-12)
    for wrong in (keys, keys | {"spacing": "log", "shift": 2}):
        with pytest.raises(ValueError, match="go together"):
            EdgeRange(**wrong).edges()
