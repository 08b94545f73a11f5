"""The files of lsstypes. Tests that take `lsstypes` have the library itself as their judge."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import covflow
from tests.exchange import foreign
from tests.exchange.foreign import BINS, SIDE, SIGNED, catalogues, landy_szalay, stored_xi
from tests.workflows import write_workflow

TIED = covflow.Bins(**SIGNED.edges, los="firstpoint")
IMPORT = "import lsstypes m{mock}_r{subset}.h5 --output out"
ALONE = "observable/correlation2poles-correlation2poles"
CAPS = "import lsstypes m{mock}_{region}.h5 --output out"


def names_in(path):
    with h5py.File(path) as file:
        groups = {"": file}
        file.visititems(lambda at, each: groups.update({at: each} if "name" in at else {}))
        return {at: each.asstr()[()] for at, each in groups.items() if at.endswith("name")}


@pytest.mark.parametrize(
    ("bins", "kind"),
    [
        (SIGNED, {}),
        (SIGNED, {"cross": True, "weighted": True}),
        (TIED, {"weighted": True}),
        (SIGNED, {"shifted": True}),
        (BINS["rppi"], {}),
        (BINS["theta"], {}),
    ],
    ids=str,
)
def test_counts_go_in_and_out(succeed, bins, kind):
    for subset in (0, 1):
        foreign.write_lsstypes(f"m1_r{subset}.h5", catalogues(1, subset, **kind), bins)
    assert "2 random subsets of M_a = 2" in succeed(f"{IMPORT} --los {bins.los}")
    xi, counts = stored_xi("out"), covflow.open_counts("out")
    expected = landy_szalay(catalogues(1, 1, **kind), bins)
    np.testing.assert_allclose(xi["xi_subset"][0, 1], expected, atol=1e-12)
    first, second = catalogues(1, **kind)["dd"]
    norm = foreign.ordered_pairs(first, second, bins)[1] / (1 if second else 2)
    np.testing.assert_allclose(counts["dd_norm"], norm)

    succeed("export out back1.h5 --mock 1")
    terms = ("DD", "RR", *(("DS", "SD", "SS") if "shifted" in kind else ("DR", "RD")))
    expected = {"name": "count2_correlation"} | {f"{term}/name": "count2" for term in terms}
    assert names_in("back1.h5") == expected
    succeed("import lsstypes back{mock}.h5 --output back")
    back = covflow.open_counts("back")
    assert back.attrs["los"] == bins.los
    np.testing.assert_allclose(back["dd_norm"], norm)
    np.testing.assert_allclose(
        covflow.correlation(back)["xi"], covflow.correlation(counts)["xi"], atol=1e-12
    )


def replace(name, value):
    def change(path):
        with h5py.File(path, "a") as file:
            del file[name]
            if value is not None:
                file[name] = value

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:3000]), "m2_r0.h5 is damaged"),
        (lambda path: path.write_text("s xi\n1 2\n"), "m2_r0.h5 is damaged, or is no HDF5"),
        (replace("name", None), "does not say what it holds"),
        (replace("name", "mesh2_spectrum_poles"), "m2_r0.h5 holds a mesh2_spectrum_poles"),
        (replace("RR", None), "it lacks 'RR'"),
        (replace("RR", h5py.ExternalLink("m1_r0.h5", "RR")), "RR is a link"),
        (replace("RR/name", "count2_poles"), "Save their multipoles"),
        (replace("RR/norm", np.ones(7)), "m2_r0.h5 is damaged"),
        (replace("DD/normalized_counts", np.full((3, 4), np.nan)), "not finite"),
        (replace("RD/s_edges", [[0, 13], [13, 20], [20, 28]]), "m2_r0.h5 has other edges"),
        (replace("meta/estimator", "open('made', 'w') and DD / RR"), "the estimator is"),
    ],
)
def test_a_bad_file_is_named_and_nothing_in_it_is_run(refuse, change, message):
    for mock in (1, 2):
        foreign.write_lsstypes(f"m{mock}_r0.h5", catalogues(mock), SIGNED)
    change(Path("m2_r0.h5"))
    refuse(IMPORT, message)


@pytest.mark.parametrize("odd", [1, 2])
def test_rd_may_differ_from_dr_by_rounding_in_some_files(succeed, odd):
    for mock in (1, 2):
        foreign.write_lsstypes(f"m{mock}_r0.h5", catalogues(mock), SIGNED)
    with h5py.File(f"m{odd}_r0.h5", "a") as file:
        file["RD/normalized_counts"][0, 0] *= 1 + 1e-9
    succeed(IMPORT)
    expected = [landy_szalay(catalogues(mock), SIGNED) for mock in (1, 2)]
    np.testing.assert_allclose(stored_xi("out")["xi"], expected, atol=1e-8)


def test_regions(succeed, refuse, tmp_path):
    def sides(mock, cap):
        return catalogues((mock, cap), weighted=cap == "NGC")

    for mock in range(3):
        for cap in ("NGC", "SGC"):
            foreign.write_lsstypes(f"m{mock}_{cap}.h5", sides(mock, cap), SIGNED, zeff=0.7)
    assert "The regions are NGC, SGC." in succeed(CAPS)
    refuse(CAPS, "already")
    assert "SGC" in succeed("status out")
    both = [landy_szalay(sides(m, "NGC"), sides(m, "SGC"), SIGNED) for m in range(3)]
    np.testing.assert_allclose(stored_xi("out")["xi"], both, atol=1e-12)
    succeed("reduce out")
    np.testing.assert_allclose(covflow.open_covariance("out")["z_eff"], 0.7)

    refuse("export out one.h5 --mock 1 --region N", "no region 'N'")
    succeed("export out one.h5 --mock 1 --region SGC")
    succeed("import lsstypes one.h5 --output one")
    np.testing.assert_allclose(stored_xi("one")["xi"][0], landy_szalay(sides(1, "SGC"), SIGNED))
    succeed("export out m0_GCcomb.h5 --mock 0")
    succeed("import lsstypes m{mock}_GCcomb.h5 --output both")
    np.testing.assert_allclose(stored_xi("both")["xi"][0], both[0], atol=1e-12)

    refuse(CAPS + "2", "GCcomb lacks files that NGC has, of the mocks 1, 2")
    refuse("import lsstypes m0_{region}.h5 --output other", "--regions NGC,SGC")
    folder = f"memory://{tmp_path.name}"
    succeed(CAPS.replace(" out", f" {folder}") + " --regions NGC,SGC")
    np.testing.assert_allclose(stored_xi(folder)["xi"], both, atol=1e-12)


def test_the_layout_of_a_covariance(succeed):
    xi = np.random.default_rng(1).normal(size=(9, 3, 3))
    xi[..., 0] = 10, 20, 30
    np.save("all.npy", xi)
    succeed("import xi all.npy --ells 0,2 --output out")
    succeed("reduce out")
    succeed("export out c.h5")
    assert names_in("c.h5") == {
        "name": "covariance_matrix",
        "observable/name": "tree_base",
        f"{ALONE}/name": "count2_correlation_poles",
        f"{ALONE}/0/name": "count2_correlation_pole",
        f"{ALONE}/2/name": "count2_correlation_pole",
    }
    with h5py.File("c.h5") as file, h5py.File("m1.h5", "w") as poles:
        np.testing.assert_array_equal(file["value"], covflow.open_covariance("out")["cov"])
        for name in file[ALONE]:
            file.copy(f"{ALONE}/{name}", poles, name)
    succeed("import lsstypes m{mock}.h5 --output back")
    succeed("reduce back")
    np.testing.assert_allclose(np.loadtxt("back/xi.txt")[:, 2], xi.mean(axis=0).T[1:].ravel())


def test_lsstypes_reads_every_kind_of_covariance(lsstypes, succeed, run, tmp_path):
    planes = {"rp": [5, 20, 40], "pi": [0, 10, 30], "los": "z"}
    statistics = {
        "poles": {"reduce": {"ells": [2, 0]}},
        "w-edges": {"reduce": {"mu": 2}},
        "xi_1": {"reduce": {}},
        "name": {"bins": planes, "reduce": {}},
    }
    run(write_workflow(tmp_path, statistics=statistics), "out")
    results = covflow.open_covariance("out")
    succeed("export out all.h5")
    theirs = lsstypes.read("all.h5")
    assert theirs.observable.statistic == ["poles", "w_edges", "xi_1", "name"]
    np.testing.assert_array_equal(theirs.value(), results["cov"])
    np.testing.assert_array_equal(theirs.observable.value(), results["mean"])
    assert theirs.attrs["verdict"] == results.attrs["verdict"]
    part = theirs.at.observable.get(statistic="poles").at.observable.get(ells=0)
    np.testing.assert_array_equal(part.value(), results["cov"][3:6, 3:6])
    part = part.at.observable.select(s=(20, 40))
    np.testing.assert_array_equal(part.value(), results["cov"][4:6, 4:6])
    assert part.observable.edges("s").tolist() == [[20, 30], [30, 40]]
    theirs.write("again.h5")

    projections = {"poles": {"ells": [2, 0]}, "name": {}}
    for name, choices in projections.items():
        succeed(f"export out {name}.h5 --mock 2 --statistic {name}")
        ours = results["xi"].sel(mock="2")[results["statistic"] == name]
        projected = lsstypes.read(f"{name}.h5").project(**choices)
        np.testing.assert_allclose(projected.value(), ours, atol=1e-11)


def test_the_jackknife_of_a_run_goes_out_and_in(succeed, run, tmp_path):
    keys = {"mocks": {"count": 1}, "jackknife": {"patches": 4}, "reduce": {"m": 2}}
    run(write_workflow(tmp_path, regions=["N", "S"], **keys), "out")
    succeed("export out data.h5 --mock 0")
    names = names_in("data.h5")
    assert (names["name"], names["RD/name"]) == ("count2_jackknife_correlation", "count2_jackknife")
    assert names["RD/ji-3/name"] == "count2"
    succeed("import lsstypes data.h5 --output back")
    succeed("reduce back --ells 0 --m 2")
    ours, back = covflow.open_covariance("out"), covflow.open_covariance("back")
    for name in ("mean", "cov"):
        np.testing.assert_allclose(back[name], ours[name], atol=1e-13)


def counted(lsstypes, sides, patches=0):
    """The estimator as lsstypes builds it, from a double loop."""
    edges = {f"{dim}_edges": np.c_[each[:-1], each[1:]] for dim, each in SIGNED.edges.items()}
    axes = {name.removesuffix("_edges"): each.mean(axis=1) for name, each in edges.items()}

    def count(first, second):
        pairs, norm = foreign.ordered_pairs(first, second, SIGNED)
        sizes = {"size1": len(first), "size2": len(second or first)}
        norm = np.full(pairs.shape, norm)
        return lsstypes.Count2(pairs, norm, attrs=sizes, coords=list(axes), **axes, **edges)

    def cut(catalog, patch, inside):
        kept = ((patches * catalog.positions[:, 0] // SIDE) == patch) == inside
        return covflow.Catalog(catalog.positions[kept], foreign.weights_of(catalog)[kept])

    def by_patch(a, b):
        return lsstypes.Count2Jackknife(
            {i: count(cut(a, i, True), b and cut(b, i, True)) for i in range(patches)},
            {i: count(cut(a, i, True), cut(b or a, i, False)) for i in range(patches)},
            {i: count(cut(a, i, False), cut(b or a, i, True)) for i in range(patches)},
        )

    kind = lsstypes.Count2JackknifeCorrelation if patches else lsstypes.Count2Correlation
    terms = foreign.both_ways(sides).items()
    return kind(**{t.upper(): (by_patch if patches else count)(*pair) for t, pair in terms})


@pytest.mark.parametrize("shifted", [False, True])
def test_the_sum_of_regions_is_that_of_lsstypes(lsstypes, succeed, shifted):
    caps = {}
    for cap in ("NGC", "SGC"):
        caps[cap] = counted(lsstypes, catalogues(cap, weighted=cap == "NGC", shifted=shifted))
        caps[cap].write(f"m1_{cap}.h5")
    succeed(CAPS)
    total = lsstypes.sum(list(caps.values()))
    np.testing.assert_allclose(stored_xi("out")["xi"][0], total.value().ravel(), atol=1e-12)
    for option, theirs in (("", total), (" --region SGC", caps["SGC"])):
        succeed(f"export out back.h5 --mock 1 --overwrite{option}")
        ours = lsstypes.read("back.h5")
        assert ours.count_names == theirs.count_names
        for name in ours.count_names:
            for key in ("counts", "norm"):
                np.testing.assert_allclose(ours.get(name).values(key), theirs.get(name).values(key))


@pytest.mark.parametrize("caps", [["NGC"], ["NGC", "SGC"]])
def test_the_jackknife_is_that_of_lsstypes(lsstypes, succeed, caps):
    written = [counted(lsstypes, catalogues(cap, weighted=cap == "NGC"), 4) for cap in caps]
    for cap, each in zip(caps, written, strict=True):
        each.write(f"data_{cap}.h5")
    assert "4 jackknife patches" in succeed("import lsstypes data_{region}.h5 --output out")
    succeed("reduce out --ells 0,2")
    results = covflow.open_covariance("out")
    if len(caps) == 1:
        covariance = written[0].project(ells=[0, 2], kw_covariance={})[1]
        np.testing.assert_allclose(results["cov"], covariance.value(), atol=1e-13)

    succeed("export out back.h5 --mock observed")
    poles, covariance = lsstypes.read("back.h5").project(ells=[0, 2], kw_covariance={})
    np.testing.assert_allclose(poles.value(), results["mean"], atol=1e-12)
    np.testing.assert_allclose(covariance.value(), results["cov"], atol=1e-13)


@pytest.mark.parametrize("choices", [{"ells": [0, 2]}, {"wedges": [(0, 0.5), (0.5, 1)]}], ids=str)
def test_the_multipoles_and_wedges_of_lsstypes(lsstypes, succeed, refuse, choices):
    estimators = [counted(lsstypes, catalogues(mock)) for mock in range(3)]
    projected = [each.project(**choices) for each in estimators]
    for mock, each in enumerate(projected):
        each.attrs["zeff"] = 0.5
        each.write(f"m{mock}.h5")
    line = "import lsstypes m{mock}.h5 --output out"
    succeed(line)
    succeed("reduce out")
    results = covflow.open_covariance("out")
    np.testing.assert_array_equal(results["xi"], [each.value() for each in projected])
    np.testing.assert_allclose(results["cov"], lsstypes.cov(projected).value())
    assert results["s_high"].values.tolist() == foreign.S[1:] * 2
    assert (results["z_eff"] == 0.5).all()
    succeed("export out c.h5")
    np.testing.assert_array_equal(
        np.ravel(lsstypes.read("c.h5").observable.value()), results["mean"]
    )

    projected[2].select(s=(10, 30)).write("m2.h5")
    refuse(line + "2", "m2.h5 has 2 rows")
    estimators[2].write("m2.h5")
    refuse(line + "2", "m2.h5 holds a count2_correlation")


def test_statistics_whose_names_lsstypes_would_confuse_are_refused(tmp_path):
    rng = np.random.default_rng(0)
    parts = {name: xr.Dataset({"xi": (("mock", "bin"), rng.normal(size=(90, 1)))}) for name in "ab"}
    joint = covflow.join_statistics({"lrg-a": parts["a"], "lrg_a": parts["b"]})
    with pytest.raises(covflow.InputError, match="lrg-a, lrg_a"):
        covflow.export(covflow.analyse(joint), tmp_path / "c.h5")
