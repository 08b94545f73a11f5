"""Counts that pycorr and Corrfunc published. Both count each auto pair twice."""

import itertools

import numpy as np
import pytest

from covflow import AngularWeights, Bins, Catalog, count_pairs

WITH_DATA = ["D1D1", "D1D2", "D1R1", "D1R2", "R1D2"]
BITWISE = ["bitwise_weights", "individual_bitwise_weights", "individual_bitwise_angular_upweights"]
PYCORR_BINS = {
    "twopoint_s": Bins(s=np.logspace(-0.5, 1, 31)),
    "twopoint_smu": Bins(s=np.linspace(1, 41, 41), mu=np.linspace(-1, 1, 21)),
}


def pycorr_catalog(reference, label, weights):
    name = {"D": "data", "R": "randoms"}[label[0]]
    table = np.loadtxt(reference / "pycorr" / "catalogs" / f"{name}_{label[1]}.txt")
    bits = table[:, 3:5].astype(np.uint32) if "bitwise" in weights and name == "data" else None
    return Catalog(table[:, :3], table[:, -1] if "individual" in weights else None, bits)


@pytest.mark.parametrize("folder", PYCORR_BINS)
@pytest.mark.parametrize(
    ("pair", "weights"),
    [
        *itertools.product([*WITH_DATA, "R1R1", "R1R2"], ["no_weights", "individual_weights"]),
        *itertools.product(WITH_DATA, BITWISE),
    ],
)
def test_pycorr_counts_and_norms(reference, folder, weights, pair):
    path = reference / "pycorr" / folder / f"counts_{pair}_{weights}.txt"
    catalogs = [
        pycorr_catalog(reference, label, weights) for label in dict.fromkeys([pair[:2], pair[2:]])
    ]
    theta, table = np.loadtxt(reference / "pycorr" / "custom_angular_upweights.txt").T
    upweights = AngularWeights(table, theta=theta) if "angular" in weights else None
    counts = count_pairs(*catalogs, bins=PYCORR_BINS[folder], upweights=upweights)
    times = 2 / len(catalogs)
    # The files hold twelve digits. Their upweights came from cos θ, and at the 0.002 degrees of
    # the closest pairs 1 − cos θ has only seven.
    digits = 1e-16 / (1 - np.cos(np.radians(0.002))) if upweights else 1e-11
    np.testing.assert_allclose(times * counts.values.ravel(), np.loadtxt(path)[:, -1], rtol=digits)
    norm = float(path.read_text().splitlines()[0].split("=")[1])
    assert times * counts.attrs["norm"] == pytest.approx(norm, rel=1e-12)


def edges_in(path):
    return np.unique(np.loadtxt(path))


def test_mr19_angular_counts(reference):
    folder = reference / "mr19"
    ra, dec, _ = np.loadtxt(folder / "Mr19_mock_northonly.rdcz.2016.dat").T
    bins = Bins(theta=edges_in(folder / "angular_bins"))
    counts = count_pairs(Catalog.from_sky(ra, dec), bins=bins)
    np.testing.assert_array_equal(2 * counts, np.loadtxt(folder / "Mr19_mock_wtheta.DD")[:, 0])


def test_mr19_rp_pi_counts(reference):
    folder = reference / "mr19"
    ra, dec, cz = np.loadtxt(folder / "Mr19_mock_northonly.rdcz.2016.dat").T
    # The published distances: Simpson's rule on a grid of 1e-4 in z, interpolated linearly.
    z = np.arange(1000) * 1e-4
    slope = [2998 / np.sqrt(0.25 * (1 + z[:-1] + step) ** 3 + 0.75) for step in (0, 5e-5, 1e-4)]
    grid = np.append(0, np.cumsum(slope[0] + 4 * slope[1] + slope[2]) * 1e-4 / 6)
    galaxies = Catalog.from_sky(ra, dec, np.interp(cz / 299_800, z, grid))
    counts = count_pairs(galaxies, bins=Bins(rp=edges_in(folder / "bins"), pi=np.arange(41)))
    published = np.loadtxt(folder / "Mr19_mock.DD")[:, 0]
    np.testing.assert_array_equal(2 * counts.values.ravel(), published)
