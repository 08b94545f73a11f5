import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure

from covflow.errors import InputError
from covflow.reduce.correlation import correlation
from covflow.reduce.covariance.definite import eigenvalue_check
from covflow.reduce.covariance.lc import lc_covariance
from covflow.reduce.covariance.sample import sample_covariance
from covflow.reduce.data_vector import join_statistics
from covflow.report import plots
from tests.synthetic import MU, S, gaussian_xi, poisson_counts

XI = correlation(poisson_counts(mocks=50, xi=0.5), ells=(0, 2))
LC = lc_covariance(XI)
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_multipoles_are_drawn_times_s_squared_with_their_errors(ax):
    assert plots.plot_xi(LC, ax) is ax
    line, _, (bars,) = ax.containers[1]
    s = LC["s"].values[8:]
    np.testing.assert_allclose(np.array(line.get_ydata(), float), s**2 * LC["mean"][8:])
    lengths = [top - bottom for (_, bottom), (_, top) in bars.get_segments()]
    np.testing.assert_allclose(lengths, 2 * s**2 * np.sqrt(np.diag(LC["cov"])[8:]))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["ℓ = 0", "ℓ = 2"]


@pytest.mark.parametrize(
    ("edges", "choices", "label", "scale"),
    [
        ({"s": S}, {}, "s [Mpc/h]", "linear"),
        ({"s": S, "mu": MU}, {"mu": 10}, "s [Mpc/h]", "linear"),
        ({"rp": np.geomspace(0.1, 30, 9), "pi": S}, {}, "rₚ [Mpc/h]", "log"),
        ({"rp": S, "pi": S}, {"pi": [0, 20, 40]}, "rₚ [Mpc/h]", "linear"),
        ({"theta": [1, 2]}, {}, "θ [deg]", "linear"),
    ],
)
def test_every_kind_of_statistic_has_its_units(edges, choices, label, scale):
    cov = sample_covariance(correlation(poisson_counts(edges), **choices))
    left, right = Figure().subplots(1, 2)
    assert (plots.plot_xi(cov, left).get_xlabel(), left.get_xscale()) == (label, scale)
    assert plots.plot_correlation_matrix(cov, right).get_xlabel() == label


def test_the_correlation_matrix_has_labelled_blocks(ax):
    table = gaussian_xi(np.eye(2), np.eye(2), mocks=50)
    joint = join_statistics({"lrg": XI, "table": table})
    plots.plot_correlation_matrix(sample_covariance(joint), ax)
    np.testing.assert_allclose(ax.images[0].get_array(), np.corrcoef(joint["xi"].T))
    assert [each.get_text() for each in ax.texts] == ["ℓ = 0", "ℓ = 2", "lrg", "table"]
    for axis in (ax.xaxis, ax.yaxis):
        ticks = zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=True)
        shown = [
            (joint["s"].values[row], float(text.get_text())) for row, text in ticks if row < 16
        ]
        assert len(shown) >= 4
        np.testing.assert_array_equal(*np.transpose(shown))
    with pytest.raises(InputError, match="name the statistic"):
        plots.plot_xi(joint, ax)


@pytest.mark.parametrize("count", [2, 6])
def test_the_labels_of_a_joint_statistic_do_not_overlap(count):
    xi = correlation(poisson_counts(), ells=(0, 2, 4))
    parts = {f"luminous_red_galaxies_z{number}": xi for number in range(count)}
    ax = Figure((5.6, 4)).add_subplot()
    plots.plot_correlation_matrix(sample_covariance(join_statistics(parts)), ax)
    ax.figure.draw_without_rendering()
    assert (
        sum(text.get_text().endswith(tuple(f"z{n}" for n in range(6))) for text in ax.texts)
        == count
    )
    for texts in (ax.texts, ax.get_xticklabels(), ax.get_yticklabels()):
        boxes = [text.get_window_extent().padded(-0.5) for text in texts]
        assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_variance_against_m_is_one_at_the_chosen_m(ax):
    median = plots.plot_variance_against_m(LC, ax).lines[0]
    assert np.interp(50, *median.get_data()) == pytest.approx(1, abs=1e-3)


def test_zero_eigenvalues_are_not_called_positive(ax):
    check = eigenvalue_check(sample_covariance(XI.isel(mock=slice(5))))
    drawn = {line.get_label(): line.get_ydata() for line in plots.plot_eigenvalues(check, ax).lines}
    counts = {label: np.isfinite(values).sum() for label, values in drawn.items()}
    assert counts == {"positive": 4, "zero": XI.sizes["bin"] - 4}


def test_negative_eigenvalues_are_shown(ax):
    check = eigenvalue_check(lc_covariance(XI.isel(mock=slice(20))))
    negative = plots.plot_eigenvalues(check, ax).lines[1].get_ydata()
    assert np.isfinite(negative).sum() == (check["eigenvalues"] < 0).sum() > 0


def test_a_plot_says_which_dataset_it_takes(ax):
    with pytest.raises(InputError, match="lc_covariance"):
        plots.plot_a_and_b(sample_covariance(XI), ax)
