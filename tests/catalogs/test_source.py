import h5py
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from astropy.table import Table

from covflow.catalogs.loading import check_file, read_catalog
from covflow.catalogs.reading.formats.table import BLOCK_ROWS
from covflow.catalogs.source import Source
from covflow.catalogs.survey.cosmology import Cosmology
from covflow.errors import InputError

FLAT = {"omega_m": 0.25}
SKY = {"sky": ["ra", "dec", "z"], "cosmology": FLAT}


@pytest.fixture
def save(tmp_path):
    def save(name="a.fits", **columns):
        Table(columns).write(tmp_path / name, overwrite=True)
        return tmp_path / name

    return save


def test_sky_coordinates_become_mpc_over_h(save):
    path = save(RA=[0, 90, 359.9, -0.1], DEC=[90.0, 0, 10, 10], Z=[0.5, 1, 0.2, 0.2])
    model = FlatLambdaCDM(70, 0.25)
    near, far = model.comoving_distance([0.5, 1]).value * 0.7
    for cosmology in (FLAT, model):
        points = read_catalog(path, **SKY | {"cosmology": cosmology}).positions
        np.testing.assert_allclose(points[:2], [[0, 0, near], [0, far, 0]], atol=1e-7)
        np.testing.assert_allclose(points[2], points[3], atol=1e-11)
    angular = read_catalog(path, sky=["ra", "dec"]).positions
    np.testing.assert_allclose(angular[:2], [[0, 0, 1], [0, 1, 0]], atol=1e-15)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("RA", np.nan, "not finite"),
        ("DEC", 95, "outside -90 to 90"),
        ("Z", -0.01, "with select"),
        ("Z", 19905, "cz in km/s"),
        ("W", np.inf, "not finite"),
    ],
)
def test_a_bad_value_is_named_by_its_row_in_the_file(save, column, value, message):
    count, row = BLOCK_ROWS + 50, BLOCK_ROWS + 21
    columns = {name: np.full(count, 0.5) for name in ("RA", "DEC", "Z", "W")}
    columns[column][row] = value
    path = save(N=np.arange(count), **columns)
    with pytest.raises(InputError, match=rf"a\.fits, row {row} .*column {column}: .*{message}"):
        read_catalog(path, **SKY, weight="w", select="n % 2 == 1")
    assert len(read_catalog(path, **SKY, weight="w", select="n % 2 == 0")) == count / 2


def test_a_bad_result_names_its_inputs(save):
    path = save(x=[1.0, 2], y=[1.0, 0], z=[1.0, 2])
    with pytest.raises(InputError, match=r"row 1 .*'x / y', with column x = 2.0, column y = 0.0"):
        read_catalog(path, weight="x / y")


def test_several_files_make_one_catalogue_in_natural_order(save, tmp_path):
    for number in (10, 2):
        save(f"m{number}.fits", x=[number] * 3, y=[0, 1, 2], z=[0, 0, 0])
    other = save("other.csv", Z=[0], Y=[1], X=[7])
    catalog = read_catalog([tmp_path / "m*.fits", other], select="y > 0", weight=2)
    assert catalog.positions[:, 0].tolist() == [2, 2, 10, 10, 7]
    assert catalog.weights.tolist() == [2] * 5
    with pytest.raises(InputError, match="listed twice"):
        read_catalog([other, other])
    with pytest.raises(InputError, match=r"none\*: no such file"):
        read_catalog(tmp_path / "none*")


@pytest.mark.parametrize("velocity", ["VEL", "VEL[1]", ["0", "VEL[1]", "0"]])
def test_redshift_space_wraps_before_the_slab_is_cut(save, velocity):
    # With omega_m = 1 at z = 3, (1 + z) / H(z) is 1 Mpc/h for every 200 km/s.
    positions = np.array([[1, 98, 1], [1, 1, -1e-20], [100, 25, -30], [1, 25, 1]]) * 1000
    speeds = np.array([[9, 1000, 9], [9, -400, 9], [9, -2000, 9], [9, 0, 9]])
    keys = {"position": "POS / 1000", "weight": "W", "box_size": 100, "cosmology": {"omega_m": 1}}
    keys |= {"velocity": velocity, "axis": "y", "redshift": 3}
    path = save(POS=positions, VEL=speeds, W=[1, 2, 3, 4])
    moved = [[1, 3, 1], [1, 99, 0], [0, 15, 70], [1, 25, 1]]
    np.testing.assert_allclose(read_catalog(path, **keys).positions, moved, atol=1e-9)
    slab = read_catalog(path, **keys, slab={"y": [0, 25]})
    np.testing.assert_allclose(slab.positions, [moved[0], moved[2]], atol=1e-9)
    assert slab.weights.tolist() == [1, 3]
    with pytest.raises(InputError, match="far outside box_size"):
        read_catalog(path, **keys | {"position": "POS"})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"wieght": "x"}, "Did you mean 'weight'"),
        ({"weight": "WIEGHT"}, "Did you mean 'WEIGHT'.*columns are x, y, z, WEIGHT, V"),
        ({"weight": "V"}, "gives 3 numbers for each row, and weight needs 1"),
        ({"weight": "NAME"}, "needs real numbers"),
        ({"weight": "V[3]"}, "from 0 to 2"),
        ({"position": "x"}, "position needs 3"),
        ({"position": ["x", "y"]}, "a list of 3"),
        ({"position": [0, 1, 2]}, "col1, col2"),
        ({"position": ["0", "0", "0"]}, "uses no column"),
        ({"position": "V", "sky": ["x", "y"]}, "cannot go with sky"),
        ({"sky": ["x", "y", "z"]}, "needs a cosmology"),
        ({"velocity": "V", "axis": "z"}, "also needs redshift and box_size"),
        ({"redshift": 1}, "only with velocity"),
        ({"slab": {"x": [0, 1]}}, "needs box_size"),
        ({"slab": {"x": [0, 11]}, "box_size": 10}, "within 0 to 10"),
        ({"format": "fit"}, "Did you mean 'fits'"),
        ({"encoding": "klingon"}, "unknown encoding"),
    ],
)
def test_wrong_keys_are_found_from_the_header_alone(save, keys, message):
    path = save(x=[1.0], y=[1.0], z=[1.0], WEIGHT=[1.0], V=[[1, 2, 3]], NAME=["a"])
    with pytest.raises(InputError, match=message):
        check_file(Source.parse(keys), path)


def test_a_selection_must_be_a_condition_that_keeps_something(save):
    path = save(x=[1, 2], y=[1, 1], z=[1, 1])
    with pytest.raises(InputError, match="none of the 2 rows passes select = 'x > 5'"):
        read_catalog(path, select="x > 5")
    with pytest.raises(InputError, match=r"row 1 .*neither true nor false"):
        read_catalog(path, select="x")


def test_positions_are_guessed_only_where_there_is_no_doubt(save, tmp_path):
    points = np.random.default_rng(0).uniform(0, 80, (20, 3))
    np.save(tmp_path / "plain.npy", points)
    np.savez(tmp_path / "named.npz", pos=points, vel=-points)
    for name in ("plain.npy", "named.npz"):
        np.testing.assert_array_equal(read_catalog(tmp_path / name).positions, points)
    for redshift_unit in (0.01, 300):
        np.save(tmp_path / "sky.npy", points * [4, 1, redshift_unit])
        with pytest.raises(InputError, match="may be RA, Dec"):
            read_catalog(tmp_path / "sky.npy")
        assert len(read_catalog(tmp_path / "sky.npy", position=["col1", "col2", "col3"])) == 20
    with pytest.raises(InputError, match="The columns are ra, dec, z"):
        read_catalog(save(ra=[1], dec=[1], z=[1]))


def test_mr19_in_fits_and_in_text_are_the_same_galaxies(reference):
    data = read_catalog(reference / "mr19/DATA.fits", sky=["RA", "DEC"])
    text = read_catalog(reference / "mr19/*rdcz*", sky=["col1", "col2"])
    assert len(data) == len(text) == 84_383
    np.testing.assert_allclose(data.positions, text.positions, atol=1e-6)  # float32 degrees
    keys = {"sky": ["col1", "col2", "col3 / 299792.458"], "cosmology": FLAT}
    cz = np.loadtxt(reference / "mr19/Mr19_mock_northonly.rdcz.2016.dat", usecols=2)
    radii = np.linalg.norm(read_catalog(reference / "mr19/*rdcz*", **keys).positions, axis=1)
    np.testing.assert_allclose(Cosmology(**FLAT).redshift(radii) * 299792.458, cz, rtol=1e-10)
    randoms = read_catalog(reference / "mr19/RAND.fits", **SKY, weight="z")
    np.testing.assert_array_equal(randoms.weights, fits.getdata(reference / "mr19/RAND.fits", 1).z)


def test_pycorr_and_abacus_catalogues(reference):
    paths = sorted(reference.glob("pycorr/catalogs/*.txt"))
    assert len(paths) == 6
    for path in paths:
        np.testing.assert_array_equal(read_catalog(path).positions, np.loadtxt(path)[:, :3])
    weighted = read_catalog(paths[0], weight="individual_weight")
    np.testing.assert_array_equal(weighted.weights, np.loadtxt(paths[0])[:, 5])

    galaxies = Table.read(reference / "abacus/ELGs.dat", format="ascii.ecsv")
    catalog = read_catalog(reference / "abacus/ELGs.dat", weight="mass")
    np.testing.assert_array_equal(catalog.positions.T, [galaxies[name] for name in "xyz"])
    (path,) = reference.glob("abacus/*.h5")
    with h5py.File(path) as file:
        expected = file["halos"]["x_L2com"].astype(float) % 32
    catalog = read_catalog(path, position="x_l2com", box_size=32)
    np.testing.assert_array_equal(catalog.positions, expected)
