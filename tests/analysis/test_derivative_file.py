import numpy as np
import pytest
import xarray as xr

from covflow.analysis.named_files import DerivativeFile
from covflow.errors import InputError
from tests.notes import warns

LOW = np.tile([0.0, 10, 20], 2)
BINS = xr.Dataset(
    coords={
        name: ("bin", values)
        for name, values in {
            "ell": np.repeat([0, 2], 3),
            "s": LOW + 5,
            "s_low": LOW,
            "s_high": LOW + 10,
        }.items()
    }
)
JOINT = BINS.drop_vars("ell").assign_coords(statistic=("bin", np.repeat(["lrg", "elg"], 3)))
ELL, S, WANTED = BINS["ell"].values, BINS["s"].values, np.arange(1.0, 7)
SHUFFLED = [4, 0, 5, 2, 1, 3]


@pytest.fixture
def table(tmp_path):
    def write(columns, rows=slice(None), header="# {}\n", gap=" "):
        cells = np.array([list(map(str, each)) for each in columns.values()]).T[rows]
        path = tmp_path / "derivatives.txt"
        path.write_text(header.format(gap.join(columns)) + "\n".join(map(gap.join, cells)) + "\n")
        return DerivativeFile.read(str(path))

    return write


@pytest.mark.parametrize(
    ("labels", "bins"),
    [
        ({"ell": ELL, "s": S}, BINS),
        ({"L": ELL, "r[Mpc/h]": S + 1.5}, BINS),
        ({"multipole": ELL, "s_min": LOW, "s_max": LOW + 10}, BINS),
        ({"ell": ELL, "s_low": LOW, "s_high": LOW + 10}, BINS.drop_vars(["s_low", "s_high"])),
        ({"bin": range(6)}, BINS),
        ({"row": range(1, 7)}, BINS),
        ({"statistic": JOINT["statistic"].values, "s": S}, JOINT),
        ({"statistic": ELL // 2, "s": S}, JOINT),
    ],
)
def test_labels_put_the_rows_in_order_and_are_not_fitted(table, labels, bins):
    for form in ({}, {"header": "{}\n", "gap": ","}):
        found = table(labels | {"amplitude": WANTED}, SHUFFLED, **form).on(bins)
        assert found["parameter"].values.tolist() == ["amplitude"]
        np.testing.assert_array_equal(found[:, 0], WANTED)


def test_a_table_may_cover_more_than_the_bins(table):
    whole = table({"ell": ELL, "s": S, "amplitude": WANTED})
    assert whole.on(BINS.isel(bin=[4, 5]))[:, 0].values.tolist() == [5, 6]
    assert whole.on(BINS.isel(bin=[1, 2]).drop_vars("ell"))[:, 0].values.tolist() == [2, 3]


def test_too_few_labels_serve_only_in_the_order_of_the_bins(table):
    np.testing.assert_array_equal(table({"s": S, "a": WANTED}).on(BINS)[:, 0], WANTED)
    for rows in (slice(None, None, -1), slice(3)):
        with pytest.raises(InputError, match="cannot tell which row"):
            table({"s": S, "a": WANTED}, rows).on(BINS)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"ell": ELL, "s": S + 4.5, "a": WANTED}, "no row for 6 of 6 bins"),
        ({"ell": 2 * ELL, "s": S, "a": WANTED}, r"no row for 3 of 6 bins \(ell=2"),
        ({"rp": S, "a": WANTED}, "no such label"),
        ({"ell": ELL, "s": S}, "only the labels"),
        ({"a": [1, 2, "nan", 4, 5, 6]}, r"by a is not finite in 1 of 6 bins \(ell=0 s=\[20"),
    ],
)
def test_a_table_of_other_bins_is_refused(table, columns, message):
    with pytest.raises(InputError, match=message):
        table(columns).on(BINS)


def test_a_parameter_may_be_named_like_a_label_that_the_bins_lack(table):
    assert table({"theta": WANTED, "mu": LOW}).on(BINS).sizes["parameter"] == 2


def test_separations_without_a_header_are_remarked_on(table):
    with warns("label-as-parameter", naming="col1"):
        table({"s": S, "a": WANTED}, header="").on(BINS)
