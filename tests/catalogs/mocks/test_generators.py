import numpy as np
import pytest
from scipy import special, stats

from covflow import Bins, InputError, count_pairs
from covflow.catalogs.mocks.generators import Generator
from covflow.catalogs.seeding import random_stream
from covflow.catalogs.survey.cosmology import Cosmology
from covflow.catalogs.survey.geometry import Geometry
from covflow.catalogs.survey.power_spectrum import default_spectrum
from tests.notes import warns
from validation.lognormal_xi import expected_multipoles, linear_multipoles

MU = np.linspace(0, 1, 21)
GALAXIES = {"bias": 2, "sigma8": 0.5}


def lognormal(**keys):
    return Generator.parse({"generator": "lognormal", "count": 1, "density": 2e-4, **keys})


def mock(generator, geometry, seed, tracer="a", **options):
    streams = random_stream(seed, "field"), random_stream(seed, tracer)
    return generator.generate(*streams, geometry, **options)


def project(xi, ells):
    """Multipoles of ξ(s, μ), of shape (ell, s)."""
    parts = [(2 * ell + 1) * np.diff(special.legendre(ell).integ()(MU)) for ell in ells]
    return np.array(parts) @ xi.T


def periodic_multipoles(generator, geometry, s, los, mocks):
    """With the true density in the norm, which leaves no integral constraint."""
    volume = np.prod(geometry.box)
    shells = 4 * np.pi / 3 * np.outer(np.diff(s**3), np.diff(MU))
    unclustered = generator.density**2 * volume * shells / 2
    measured = []
    for seed in range(mocks):
        points = mock(generator, geometry, seed, los=los)
        pairs = count_pairs(points, bins=Bins(s=s, mu=MU, los=los), period=geometry.period)
        excess = len(points) / (generator.density * volume) - 1
        measured.append(project(pairs.values / unclustered - 1 - 2 * excess, (0, 2, 4)))
    return np.array(measured)


def assert_mean(measured, expected):
    """Within four standard errors in each bin. Returns them, to be checked for smallness."""
    error = np.std(measured, axis=0, ddof=1) / np.sqrt(len(measured))
    np.testing.assert_array_less(np.abs(np.mean(measured, axis=0) - expected), 4 * error)
    return error


def test_poisson_mocks_have_a_fixed_size():
    generator = Generator.parse({"generator": "poisson", "count": 1, "density": 2.3e-4})
    slab = Geometry.parse({"box": [300, 1500, 1500]})
    assert {len(mock(generator, slab, seed)) for seed in range(3)} == {155_250}
    shell = Geometry.parse({"distance": [200, 300]})
    assert len(mock(generator, shell, 0)) == round(2.3e-4 * 4 * np.pi / 3 * (300**3 - 200**3))


def test_mean_xi_agrees_with_the_input_spectrum():
    generator, box = lognormal(**GALAXIES), Geometry.parse({"box": 600, "periodic": True})
    s = np.array([8.0, 16, 24, 32, 48, 64, 80, 95, 115])
    linear = linear_multipoles(generator, s)
    error = assert_mean(periodic_multipoles(generator, box, s, "z", 40), linear)
    assert error[0, 0] < 0.01 * linear[0, 0]


def test_distorted_mocks_agree_with_kaiser_and_with_their_exact_mean():
    generator = lognormal(**GALAXIES, growth_rate=0.8)
    box = Geometry.parse({"box": [640, 560, 600], "origin": -300, "periodic": True})
    s = np.array([2.0, 8, 16, 24, 35, 50, 70, 90, 115])
    measured = periodic_multipoles(generator, box, s, "y", 40)
    assert_mean(measured, expected_multipoles(generator, s, box, los="y"))
    kaiser = linear_multipoles(generator, s[4:], [2])[0]
    error = assert_mean(measured[:, 1, 4:], kaiser)
    assert error[0] < 0.04 * abs(kaiser[0])


@pytest.mark.parametrize(("keys", "cell"), [({}, 8), ({"bias": 2}, 8), (GALAXIES, 5)])
def test_cells_do_not_smooth_xi(keys, cell):
    generator, box = lognormal(**keys, cell=cell), Geometry.parse({"box": 750, "periodic": True})
    s = np.arange(10.0, 151, 5)
    linear = linear_multipoles(generator, s, [0])
    images = 2e-5 * generator.bias**2  # the sum of ξ over the periodic images
    exact = expected_multipoles(generator, s, box, [0])
    np.testing.assert_allclose(exact, linear, rtol=0.01, atol=images)


def test_exact_quadrupole_tends_to_kaiser():
    generator, slab = lognormal(**GALAXIES, growth_rate=0.85), Geometry.parse({"box": 800})
    s = [40, 60, 80, 120, 150, 200]
    exact, kaiser = (
        expected_multipoles(generator, s, slab, [2]),
        linear_multipoles(generator, s, [2]),
    )
    np.testing.assert_allclose(exact, kaiser, rtol=0.025)


def test_radial_distortions_in_a_shell():
    generator = lognormal(**GALAXIES, growth_rate=0.8, density=3e-4)
    shell = Geometry.parse({"distance": [800, 1000], "ra": [20, 70], "dec": [10, 55]})
    s = np.array([15.0, 30, 45])
    bins = Bins(s=s, mu=MU, los="midpoint")

    def share(*catalogs):
        pairs = count_pairs(*catalogs, bins=bins)
        return pairs.values / pairs.attrs["norm"]

    measured = []
    for seed in range(20):
        points = mock(generator, shell, seed)
        randoms = shell.draw(len(points), random_stream(seed, "randoms"))
        rr = share(randoms)
        measured.append(project((share(points) - 2 * share(points, randoms) + rr) / rr, [2]))
    expected = expected_multipoles(generator, s, shell, [2])
    assert np.all(assert_mean(measured, expected) < 0.08 * np.abs(expected))


def test_a_slab_keeps_its_density_up_to_the_edges_and_its_faces_apart():
    generator = lognormal(growth_rate=1.0, density=1e-3, cell=12)
    slab = Geometry.parse({"box": [100, 250, 250], "origin": [50, 0, 0]})
    edges = np.array([50, 53, 60, 140, 147, 150])
    counts = [
        np.histogram(mock(generator, slab, seed, los="x").positions[:, 0], [-1e3, *edges, 1e3])[0]
        for seed in range(150)
    ]
    inside = np.array(counts)[:, 1:-1]
    assert inside.sum() == np.sum(counts)
    expected = 1e-3 * 250**2 * np.diff(edges)
    assert np.all(assert_mean(inside, expected) < 0.02 * expected)
    assert np.corrcoef(inside[:, 0], inside[:, -1])[0, 1] < 4 / np.sqrt(150)


def test_lognormal_mocks_follow_the_mask_and_nz_of_the_randoms(tmp_path):
    pytest.importorskip("astropy_healpix")
    (tmp_path / "nz.txt").write_text("0.05 4e-3\n0.07 1e-2\n0.12 1e-3\n")
    (tmp_path / "mask.ply").write_text(
        "polygon 0 ( 1 caps, 0.8 weight, 0 str):\n0.6 0 0.8 0.1\n"
        "polygon 1 ( 2 caps, 0.3 weight, 0 str):\n0.6 0 0.8 0.1\n0 1 0 1\n"
    )
    survey = Geometry.parse({"nz": str(tmp_path / "nz.txt"), "mask": str(tmp_path / "mask.ply")})
    cosmology = Cosmology(omega_m=0.3)
    generator = lognormal(density=None, bias=0.2, growth_rate=0.3, cell=16)

    def census(catalog):
        r = np.linalg.norm(catalog.positions, axis=1)
        return np.histogram2d(r, catalog.positions[:, 1] > 0, [[0, 170, 230, 320, 400], 2])[0]

    size = generator.mean_size(survey, cosmology)
    randoms = survey.draw(100 * size, np.random.default_rng(1), cosmology=cosmology)
    measured = [census(mock(generator, survey, seed, cosmology=cosmology)) for seed in range(30)]
    expected = census(randoms) / 100
    assert np.all(assert_mean(measured, expected) < 0.02 * expected)


def test_two_tracers_share_a_field():
    box = Geometry.parse({"box": 400})

    def cells(seed, tracer, **keys):
        points = mock(lognormal(density=1e-3, **keys), box, seed, tracer, los="z")
        return np.histogramdd(points.positions, 8, [(0, 400)] * 3)[0].ravel()

    first = cells(1, "a", bias=1, growth_rate=0.5)
    np.testing.assert_array_equal(first, cells(1, "a", bias=1, growth_rate=0.5))
    assert stats.pearsonr(first, cells(1, "b", bias=1.5)).statistic > 0.8
    assert abs(stats.pearsonr(first, cells(2, "b", bias=1.5)).statistic) < 0.25


def test_a_table_stands_for_the_default_spectrum(tmp_path):
    k = np.geomspace(1e-4, 50, 3000)
    np.savetxt(tmp_path / "pk.txt", np.column_stack([k, 4 * default_spectrum()(k)]))
    table, s = str(tmp_path / "pk.txt"), np.arange(10, 120, 10)
    box = Geometry.parse({"box": 100})
    for keys, same in [({}, {"bias": 2}), ({"sigma8": 0.5}, {"sigma8": 0.5})]:
        ours, default = lognormal(spectrum=table, **keys), lognormal(**same)
        ours.check_generator(box)
        np.testing.assert_allclose(linear_multipoles(ours, s), linear_multipoles(default, s), 1e-3)
        np.testing.assert_allclose(
            expected_multipoles(ours, s, box, [0]), expected_multipoles(default, s, box, [0]), 1e-3
        )
    np.savetxt(table, np.column_stack([k, k**-1])[:1000])
    with warns("short-spectrum", naming=str(tmp_path)):
        lognormal(spectrum=table).check_generator(box)


def test_a_tight_mesh_warns_of_images():
    with warns("small-mesh", naming="300"):
        lognormal(mesh_box=[120, 900, 900]).check_generator(
            Geometry.parse({"box": [100, 900, 900]})
        )


def test_settings_survive_being_stored():
    for generator in (Generator(), lognormal(mesh_box=900)):
        assert Generator.parse(generator.model_dump(mode="json")) == generator


@pytest.mark.parametrize(
    ("keys", "geometry", "message"),
    [
        ({"generator": None}, {"box": 500}, "density needs generator"),
        ({"generator": "poisson", "bias": 2}, {"box": 500}, 'bias needs generator = "lognormal"'),
        ({"count": None}, {"box": 500}, "needs count"),
        ({"count": 10**9}, {"box": 500}, "count: should be less"),
        ({"density": None}, {"box": 500}, "need density"),
        ({"density": 1e-12}, {"box": 500}, "no pairs"),
        ({"density": 1e5}, {"box": 500}, "GB. Lower density"),
        ({"density": 1e300}, {"box": 1e300}, "GB. Lower density"),
        ({"cell": 0.01}, {"box": 500}, "GB. Raise cell"),
        ({"mesh_box": 400}, {"box": 500}, "at least the 500"),
        ({"mesh_box": 600}, {"box": 500, "periodic": ["z"]}, "along z and must be exactly"),
        ({"growth_rate": 0.5}, {"box": 500, "periodic": True}, "set los"),
        ({"spectrum": "/no/such/pk.txt"}, {"box": 500}, "pk.txt: no such file"),
        ({}, {"nz_from_mock": True}, "Add distance or redshift"),
    ],
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_bad_settings(keys, geometry, message):
    with pytest.raises(InputError, match=message):
        lognormal(**keys).check_generator(Geometry.parse(geometry), los="midpoint")
