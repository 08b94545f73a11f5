import numpy as np
import pytest
from scipy import integrate, special

from covflow import InputError
from covflow.catalogs.survey.power_spectrum import (
    Spectrum,
    default_spectrum,
    kaiser_multipoles,
)
from covflow.catalogs.survey.spectrum_file import read_spectrum


@pytest.fixture
def camb(reference):
    return read_spectrum(str(reference / "tables/pinocchio_pk_cb_099.dat"))


def test_published_sigma8(camb):
    assert camb.sigma8 == pytest.approx(0.815, abs=5e-4)


def test_default_spectrum_is_close_to_camb(camb):
    # The fit is good to a few per cent in T(k), and the table's parameters are not quite ours.
    np.testing.assert_allclose(default_spectrum()(camb.k[:400]), camb.power[:400], rtol=0.06)
    s = np.arange(90, 130, 0.1)
    ours, theirs = (
        s[np.argmax(s**2 * kaiser_multipoles(spectrum, s, [0], bias=1, growth_rate=0))]
        for spectrum in (default_spectrum(), camb)
    )
    assert 95 < ours < 110
    assert ours == pytest.approx(theirs, rel=0.025)


@pytest.mark.parametrize("ell", [0, 2, 4, 6])
def test_kaiser_multipoles_equal_the_integrals(ell):
    k = np.geomspace(1e-5, 2, 20_000)
    spectrum = Spectrum(k, 1e5 * k * np.exp(-((8 * k) ** 2)))
    s = np.array([10.0, 25.0, 60.0])
    angular, _ = integrate.quad(
        lambda mu: (2 * ell + 1) * (1.7 + 0.6 * mu**2) ** 2 * special.eval_legendre(ell, mu), 0, 1
    )
    radial = np.trapezoid(k**2 * spectrum.power * special.spherical_jn(ell, np.outer(s, k)), k)
    expected = (-1) ** (ell // 2) * angular * radial / (2 * np.pi**2)
    found = kaiser_multipoles(spectrum, s, [ell], bias=1.7, growth_rate=0.6)[0]
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.1 5\n0.2 -1\n", "row 2 .* above 0"),
        ("-2 3.5\n-1 3.7\n", "row 1 .* not logarithms"),
        ("0.1 5\n0.2 nan\n", "row 2"),
        ("0.1 5\n0.3 4\n0.2 3\n", "row 3 .* must rise"),
        ("0.1\n0.2\n", "two or more rows of k and P"),
    ],
)
def test_bad_tables(tmp_path, text, message):
    (tmp_path / "pk.txt").write_text(text)
    with pytest.raises(InputError, match=f"pk.txt.*{message}"):
        read_spectrum(str(tmp_path / "pk.txt"))
