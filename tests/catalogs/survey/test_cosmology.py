import pickle

import numpy as np
import pytest
from astropy import cosmology as astro
from scipy.integrate import quad

from covflow.catalogs.survey.cosmology import HUBBLE_DISTANCE, Cosmology, as_cosmology
from covflow.errors import InputError
from tests.notes import warns

Z = np.array([1e-4, 0.013, 0.5, 1.7, 9.0, 100.0])


def test_distance_and_hubble_rate_follow_the_friedmann_equation():
    def e(z):
        dark = 0.65 * (1 + z) ** (3 * (1 - 0.9 + 0.2)) * np.exp(-3 * 0.2 * z / (1 + z))
        return np.sqrt(0.3 * (1 + z) ** 3 + 0.05 * (1 + z) ** 2 + dark)

    cosmology = Cosmology(omega_m=0.3, omega_k=0.05, w0=-0.9, wa=0.2)
    exact = [HUBBLE_DISTANCE * quad(lambda x: 1 / e(x), 0, z, epsrel=1e-13)[0] for z in Z]
    np.testing.assert_allclose(cosmology.distance(Z), exact, rtol=1e-10)
    np.testing.assert_allclose(cosmology.redshift(exact), Z, rtol=1e-10)
    np.testing.assert_allclose(cosmology.hubble(Z), 100 * e(Z), rtol=1e-10)
    assert cosmology.distance(0) == cosmology.redshift(0) == 0


@pytest.mark.parametrize(
    "given",
    [
        {"name": "planck18"},
        {"omega_m": 0.30966, "h": 0.6766, "t_cmb": 2.7255, "n_eff": 3.046, "m_nu": [0.06]},
        astro.Planck18,
    ],
)
def test_three_ways_to_say_planck18(given):
    expected = astro.Planck18.comoving_distance(Z).value * astro.Planck18.h
    cosmology = pickle.loads(pickle.dumps(as_cosmology(given)))
    np.testing.assert_allclose(cosmology.distance(Z), expected, rtol=1e-10)


def test_a_table_gives_the_cosmology_that_made_it(tmp_path):
    model, z = Cosmology(omega_m=0.31), np.linspace(0, 2, 201)
    np.savetxt(tmp_path / "d.txt", np.c_[z, model.distance(z)][::-1])
    table, between = as_cosmology({"table": tmp_path / "d.txt"}), np.array([0.123, 1.555, 2])
    np.testing.assert_allclose(table.distance(between), model.distance(between), rtol=1e-8)
    np.testing.assert_allclose(table.hubble(between), model.hubble(between), rtol=1e-6)
    np.testing.assert_allclose(table.redshift(model.distance(between)), between, rtol=1e-8)
    with pytest.raises(InputError, match=r"2\.1 is outside .* 0 to 2"):
        table.distance(2.1)


def test_suspect_tables(tmp_path):
    z = np.linspace(0, 2, 21)
    distance = Cosmology(omega_m=0.31).distance(z)
    np.savetxt(tmp_path / "mpc.txt", np.c_[z, distance / 0.7])
    with warns("odd-distances", naming="H0 = 70"):
        Cosmology(table=str(tmp_path / "mpc.txt")).distance(1)
    np.savetxt(tmp_path / "angular.txt", np.c_[z, distance / (1 + z)])
    with pytest.raises(InputError, match="must rise"):
        Cosmology(table=str(tmp_path / "angular.txt")).distance(1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "give omega_m"),
        ({"omega_m": 31}, "omega_m"),
        ({"Omega_M": 0.3}, "Did you mean 'omega_m'"),
        ({"name": "Plank18"}, "Did you mean 'Planck18'"),
        ({"name": "Planck18", "w0": -0.9}, "remove w0"),
        ({"omega_m": 0.3, "m_nu": [0.06]}, "need t_cmb"),
        ({"omega_m": 0.3, "t_cmb": 2.7}, "needs h"),
        ({"omega_m": 0.05, "omega_k": -2}, "no usable H"),
        (0.3, "must be a dict"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        as_cosmology(keys).distance(1)
