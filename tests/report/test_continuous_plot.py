import numpy as np
from matplotlib.figure import Figure

import covflow
from covflow.continuous import amplitudes, top_hats
from covflow.report.plots import plot_continuous_xi
from tests.synthetic import poisson_counts


def test_the_curve_and_its_band_are_those_of_the_amplitudes():
    basis = top_hats([10, 20, 40])
    xi = amplitudes(poisson_counts(xi=0.5), basis=basis)
    cov = covflow.sample_covariance(xi)
    ax = plot_continuous_xi(cov, basis, Figure().subplots(), label="two $ bins")
    r, drawn = ax.lines[0].get_data()
    np.testing.assert_allclose(drawn, r**2 * cov["mean"].values[(r >= 20).astype(int)])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    np.testing.assert_allclose(top, 40**2 * (cov["mean"][1] + np.sqrt(cov["cov"][1, 1])))
    plot_continuous_xi(xi, basis, ax)
    assert len(ax.collections) == 1
    assert ax.lines[2].get_color() != ax.lines[0].get_color()
