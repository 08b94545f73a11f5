"""Importing files that these tests write in the layouts of the other programs."""

import numpy as np
import pytest

import covflow
from covflow.store.imported_xi import find_xi
from tests.exchange import foreign
from tests.exchange.foreign import BINS, SIGNED, catalogues, landy_szalay, stored_xi
from tests.workflows import write_workflow

TIED = covflow.Bins(**SIGNED.edges, los="firstpoint")
PYCORR = "import pycorr m{mock}_r{subset}.npy --output out"
TERMS = "--dd dd{mock} --dr dr{mock} --rr rr{mock} --output out"


def write_pycorr(mocks, subsets=(0,), bins=SIGNED, **kind):
    for mock in mocks:
        for subset in subsets:
            state = foreign.pycorr_state(catalogues(mock, subset, **kind), bins)
            np.save(f"m{mock}_r{subset}.npy", state)


def edit(path, change):
    state = np.load(path, allow_pickle=True)[()]
    change(state)
    np.save(path, state)


@pytest.mark.parametrize("cross", [False, True])
@pytest.mark.parametrize("bins", [SIGNED, TIED, *BINS.values()], ids=repr)
def test_pycorr_keeps_its_xi(succeed, bins, cross):
    write_pycorr([1], bins=bins, weighted=True, cross=cross)
    succeed(PYCORR)
    expected = landy_szalay(catalogues(1, weighted=True, cross=cross), bins)
    np.testing.assert_allclose(stored_xi("out")["xi"][0], expected, atol=1e-12)


@pytest.mark.parametrize(("bins", "cross"), [(SIGNED, False), (TIED, False), (SIGNED, True)])
def test_pycorr_with_shifted_randoms(succeed, bins, cross):
    kind = {"weighted": True, "cross": cross, "shifted": True}
    write_pycorr([1], (0, 1), bins, **kind)
    assert "2 random subsets of M_a = 2" in succeed(PYCORR)
    xi = stored_xi("out")
    expected = landy_szalay(catalogues(1, 1, **kind), bins)
    np.testing.assert_allclose(xi["xi_subset"][0, 1], expected, atol=1e-12)
    succeed("export out back1.npy --mock 1")
    succeed("import pycorr back{mock}.npy --output back")
    np.testing.assert_allclose(stored_xi("back")["xi"], xi["xi"], atol=1e-12)


def test_an_imported_store_is_an_ordinary_one(succeed):
    mocks = ["2", "10", "33", "104", "999"]
    write_pycorr(mocks, (0, 1), BINS["s"])
    assert "5 mocks with 2 random subsets of M_a = 2" in succeed(PYCORR)
    counts = covflow.open_counts("out")
    assert counts["mock"].values.tolist() == mocks
    assert (counts["dd_norm"] == 150 * 149 / 2).all()
    succeed("pack out")
    assert "15 done" in succeed("status out --verify")
    succeed("reduce out --m 50")

    single = [[landy_szalay(catalogues(m, k), BINS["s"]) for m in mocks] for k in (0, 1)]
    lc = covflow.open_covariance("out")
    assert lc.attrs["method"] == "lc"
    # At M = M_a, LC is the mean of the covariances of the single subsets.
    expected = np.mean([np.cov(each, rowvar=False) for each in single], axis=0)
    np.testing.assert_allclose(lc["A"] + lc["B"] / 2, expected, atol=1e-14)


def test_a_norm_for_each_bin(succeed):
    write_pycorr([1])
    factors = np.random.default_rng(1).uniform(1, 2, SIGNED.shape)

    def scale(state):
        state["D1D2"]["wcounts"] *= factors
        state["D1D2"]["wnorm"] *= factors

    edit("m1_r0.npy", scale)
    succeed(PYCORR)
    np.testing.assert_allclose(stored_xi("out")["xi"][0], landy_szalay(catalogues(1), SIGNED))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s.update(name="davispeebles"), "the estimator is 'davispeebles'"),
        (lambda s: s.update(S1S2=s["R1R2"], name="natural"), "with shifted randoms"),
        (lambda s: s["R1R2"].update(selection_attrs={"theta": (1, 180)}), "another angular cut"),
        (lambda s: s.pop("R1R2"), "is not an estimator saved by pycorr"),
        (lambda s: s["D1D2"].update(mode="rp"), "the mode is 'rp'"),
        (lambda s: s["D1D2"]["wcounts"].fill(np.nan), "bin [0, 0] is not finite"),
        (lambda s: s["D1D2"]["wcounts"].fill(1), "their DD differs"),
        (lambda s: s["R1R2"].update(wnorm=0), "the norm is 0"),
        (lambda s: s["R1R2"]["edges"][0].put(1, 13), "has other edges"),
        (lambda s: s["R1R2"].update(los_type="z"), "has los z"),
        (lambda s: s.update(np.load("m2_r0.npy", allow_pickle=True)[()]), "different randoms"),
    ],
)
def test_a_bad_last_file_leaves_nothing(refuse, change, message):
    write_pycorr([1, 2], (0, 1))
    edit("m2_r1.npy", change)
    refuse(PYCORR.replace(" out", " new/out"), message)


def test_patterns_and_folders_that_do_not_fit(succeed, refuse, tmp_path):
    write_pycorr([1, 2], (0, 1), BINS["s"])
    refuse("import pycorr m*.npy --output out", "put {mock} where")
    refuse("import pycorr m{mock}_*.npy --output out", "does not tell")
    refuse("import pycorr x{mock}.npy --output out", "no file matches")
    refuse(PYCORR + " --size 0", "--size must be above 0")
    refuse(PYCORR.replace(" out", " m1_r0.npy/out"), "Nothing was imported")
    succeed(PYCORR)
    refuse(PYCORR, "holds counts.zarr already")
    (tmp_path / "m2_r1.npy").unlink()
    refuse(PYCORR + "2", "have fewer: 2")


def test_an_object_store_takes_an_import_and_an_export(succeed, tmp_path):
    write_pycorr([1])
    folder = f"memory://{tmp_path.name}"
    succeed(PYCORR.replace(" out", f" {folder}"))
    succeed(f"export {folder} {folder}/m1.npy --mock 1")
    succeed(f"import pycorr {folder}/m{{mock}}.npy --output out")
    np.testing.assert_allclose(stored_xi("out")["xi"][0], landy_szalay(catalogues(1), SIGNED))


@pytest.mark.parametrize("write", [foreign.write_fcfc_text, foreign.write_fcfc_binary])
@pytest.mark.parametrize(("mode", "cross"), [("s", False), ("smu", True), ("rppi", False)])
def test_fcfc(succeed, refuse, tmp_path, write, mode, cross):
    sides = catalogues(1, cross=cross)
    for term, pair in sides.items():
        write(tmp_path / f"{term}1", *pair, BINS[mode])
    line = f"import fcfc {TERMS} --los z" + " --rd rd{mock}" * cross
    if cross:
        refuse(f"import fcfc {TERMS}", "needs RD")
    else:
        refuse(line.replace("dr{", "x{").replace("rr{", "dr{").replace("x{", "rr{"), "cannot be")
    assert "M_a = 2" in succeed(line)
    np.testing.assert_allclose(
        stored_xi("out")["xi"][0], landy_szalay(sides, BINS[mode]), atol=1e-8
    )
    whole = (tmp_path / "rr1").read_bytes()
    (tmp_path / "rr1").write_bytes(whole[: whole.rfind(b"\n", 0, -1) + 1][: len(whole) - 9])
    refuse(line.replace(" out", " other"), "rr1")


@pytest.mark.parametrize("write", [foreign.write_fcfc_text, foreign.write_fcfc_binary])
def test_the_program_that_wrote_fcfc_counts_decides(succeed, refuse, tmp_path, write):
    for term, pair in catalogues(1).items():
        write(tmp_path / f"{term}1", *pair, BINS["smu"], foreign.SIDE, "FCFC_2PT_BOX")
        write(tmp_path / f"survey_{term}1", *pair, BINS["smu"], None, "FCFC_2PT")
    refuse("import fcfc --dd survey_dd{mock} --box 60 --output out", "program for surveys")
    refuse(f"import fcfc {TERMS.replace('rr{', 'survey_rr{')}", "survey_rr1")
    survey = "--dd survey_dd{mock} --dr survey_dr{mock} --rr survey_rr{mock} --output out"
    for number, (options, los, is_overruled) in enumerate(
        [
            (f"--los midpoint {TERMS}", "z", True),
            (f"--los x {TERMS}", "x", False),
            (TERMS, "z", False),
            ("--dd dd{mock} --box 60 --output out", "z", False),
            (f"--los z {survey}", "midpoint", True),
            (survey, "midpoint", False),
        ]
    ):
        assert ("--los is not used" in succeed(f"import fcfc {options}{number}")) == is_overruled
        assert covflow.open_counts(f"out{number}").attrs["los"] == los


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("program", ["pycorr", "lsstypes", "fcfc text", "fcfc binary", "corrfunc"])
def test_whole_weights_are_still_weights(succeed, tmp_path, program, weighted):
    bins, sides = covflow.Bins(s=foreign.S[1:]), catalogues(1)
    if weighted:  # their mean is 1, so even their sum is that of unweighted points
        data = covflow.Catalog(sides["dd"][0].positions, np.tile([0.0, 1, 2], 50))
        sides |= {"dd": (data, None), "dr": (data, sides["rr"][0])}
    line = f"{program} m{{mock}}.x --output out"
    if program == "pycorr":
        with open("m1.x", "wb") as file:
            np.save(file, foreign.pycorr_state(sides, bins))
    elif program == "lsstypes":
        foreign.write_lsstypes("m1.x", sides, bins)
    elif program == "corrfunc":
        line = f"corrfunc {TERMS} --sizes sizes --binning s"
        (tmp_path / "sizes").write_text("mock data data_squared randoms\n1 150 250 300")
        for (term, pair), plain in zip(sides.items(), catalogues(1).values(), strict=True):
            counts, pairs = (foreign.ordered_pairs(*each, bins)[0] for each in (pair, plain))
            mean = counts / pairs * (weighted and term != "rr")
            np.savetxt(f"{term}1", np.c_[foreign.S[1:-1], foreign.S[2:], [0, 0], pairs, mean])
    else:
        line = f"fcfc {TERMS}"
        for term, pair in sides.items():
            getattr(foreign, "write_" + program.replace(" ", "_"))(
                tmp_path / f"{term}1", *pair, bins
            )
    succeed(f"import {line}")
    counts = covflow.open_counts("out")
    succeed("export out back.npy --mock 1")
    assert np.load("back.npy", allow_pickle=True)[()]["D1D2"]["size1"] == 150 * (not weighted)
    if weighted:
        with pytest.raises(covflow.InputError, match="these counts are weighted"):
            covflow.correlation(counts, poisson_errors=True)
    else:
        error = covflow.correlation(counts, poisson_errors=True)["poisson_error"][0]
        assert (error > counts["dd"][0].values ** -0.5).all()


def test_a_dr_with_the_randoms_first_gives_the_same_m_a(succeed, tmp_path):
    for term, pair in catalogues(1).items():
        sides = pair[::-1] if term == "dr" else pair
        foreign.write_fcfc_text(tmp_path / f"{term}1", *sides, BINS["s"])
    assert "M_a = 2" in succeed(f"import fcfc {TERMS}")


def test_one_tracer_with_its_own_rd_is_not_taken_for_two(succeed, run, tmp_path):
    bins = {"los": "firstpoint"}
    run(write_workflow(tmp_path, mocks={"count": 1}, bins=bins), "counted")
    succeed("export counted m0.npy --mock 0")
    succeed("import pycorr m{mock}.npy --output out")
    for folder in ("counted", "out"):
        with pytest.raises(covflow.InputError, match="the same pairs in other bins"):
            covflow.correlation(covflow.open_counts(folder), poisson_errors=True)


def test_a_periodic_box_needs_no_randoms(succeed, refuse, tmp_path):
    data = foreign.points(1)
    foreign.write_fcfc_text(tmp_path / "dd1", data, None, BINS["s"], foreign.SIDE)
    refuse("import fcfc --dd dd{mock} --output out", "--box")
    refuse("import fcfc --dd dd{mock} --box 40 --output out", "the limit is 20")
    succeed("import fcfc --dd dd{mock} --box 60 --output out")
    shells = 4 / 3 * np.pi * np.diff(np.power(foreign.S, 3)) / 60**3
    expected = np.divide(*foreign.ordered_pairs(data, None, BINS["s"], 60)) / shells - 1
    np.testing.assert_allclose(stored_xi("out")["xi"][0], expected, atol=1e-8)


def test_shared_randoms_give_the_sample_covariance(succeed, tmp_path):
    for subset in (0, 1):
        randoms = foreign.points("r", subset)
        foreign.write_fcfc_text(tmp_path / f"rr{subset}", randoms, None, BINS["s"])
        for mock in range(3):
            data = foreign.points(mock)
            foreign.write_fcfc_text(tmp_path / f"dd{mock}", data, None, BINS["s"])
            foreign.write_fcfc_text(tmp_path / f"dr{mock}_{subset}", data, randoms, BINS["s"])
    line = "import fcfc --dd dd{mock} --dr dr{mock}_{subset} --rr rr{subset} --output out"
    assert "Every mock has the same RR" in succeed(line)
    succeed("reduce out")
    assert covflow.open_covariance("out").attrs["method"] == "sample"


@pytest.mark.parametrize("weighted", [False, True])
def test_corrfunc_text(succeed, refuse, tmp_path, weighted):
    bins, sides = BINS["smu"], catalogues("007", weighted=weighted)
    for term, (first, second) in sides.items():
        counts, _ = foreign.ordered_pairs(first, second, bins)
        counts[0, 0] += 0 if second or weighted else len(first)
        rows = [
            [*foreign.S[i : i + 2], (j + 1) / 2, *((1, n) if weighted else (n, 0))]
            for (i, j), n in np.ndenumerate(counts)
        ]
        np.savetxt(f"{term}007", rows)
    line = f"import corrfunc {TERMS} --sizes sizes"
    foreign.write_sizes(tmp_path / "sizes", "7", weighted=weighted)
    refuse(line, "--binning")
    refuse(line + " --binning s,mu", "--los z")
    line += " --binning s,mu --los z"
    refuse(line, "no row for mock 007")
    (tmp_path / "sizes").write_text("mock data randoms\n007 1e5 300")
    refuse(line, "data_squared" if weighted else "self pairs")
    foreign.write_sizes(tmp_path / "sizes", "007", weighted=weighted)
    succeed(line)
    np.testing.assert_allclose(stored_xi("out")["xi"][0], landy_szalay(sides, bins), atol=1e-12)


def test_published_corrfunc_counts(succeed, reference, tmp_path):
    (tmp_path / "mr19").symlink_to(reference / "mr19")
    line = "import corrfunc --sizes sizes --dd mr19/Mr{mock}_mock.DD --rr rr --output out"
    (tmp_path / "rr").write_bytes((tmp_path / "mr19/Mr19_mock.DD").read_bytes())
    (tmp_path / "sizes").write_text(
        "mock data data_squared randoms randoms_squared\n19 4e4 3e4 4e4 3e4"
    )
    succeed(line + " --binning rp,pi --los midpoint --bin-file mr19/bins")
    counts, table = covflow.open_counts("out"), np.loadtxt("rr")
    assert dict(counts["dd"].sizes) == {"mock": 1, "rp": 14, "pi": 40}
    np.testing.assert_allclose(2 * counts["dd"].values.ravel(), table[:, 0] * table[:, 4])


def test_tables_of_xi(succeed, refuse):
    rng = np.random.default_rng(1)
    xi = rng.normal(size=(12, 2, 3))
    for mock, (monopole, quadrupole) in enumerate(xi):
        s = np.array([10, 20, 30]) + 0.01 * (-1) ** mock
        np.savetxt(f"xi{mock}", np.c_[[5, 6, 7], s, monopole, quadrupole], header="n s xi0 xi2")
    line = "import xi xi{mock} --output out"
    refuse(line, "--columns")
    refuse(line + " --columns 3,4", "--ells")
    refuse(line + " --columns xi4", "no column 'xi4'")
    line += " --columns xi0,4 --ells 0,2"
    succeed(line)
    refuse(line, "already")
    refuse("reduce out --mu 2", "only be applied to pair counts")
    refuse("reduce out --ells 4", "multipoles of the table")
    refuse("reduce out --s 40,50", "no bin with s")
    refuse("reduce out --s 5,25,35", "cut but not rebinned")
    succeed("reduce out --ells 2 --s 15,35")
    cut = covflow.open_covariance("out")
    np.testing.assert_allclose(cut["cov"], np.cov(xi[:, 1, 1:], rowvar=False))
    assert "12 mocks" in succeed("status out")
    succeed("reduce out")
    result = covflow.open_covariance("out")
    np.testing.assert_allclose(result["cov"], np.cov(xi.reshape(12, 6), rowvar=False))
    assert result["ell"].values.tolist() == [0, 0, 0, 2, 2, 2]
    np.testing.assert_allclose(result["s"], [10, 20, 30] * 2)
    np.savetxt("xi12", np.c_[[5, 6, 7], [10, 25, 30], xi[0].T], header="n s xi0 xi2")
    refuse(line.replace(" out", " other"), "s = 25")


def test_the_unit_of_the_separations_is_honoured(succeed, refuse):
    for axis, unit, expected in (("s", "kpc/h", [0.03, 0.06]), ("theta", "arcmin", [0.5, 1])):
        np.savetxt("xi1", [[30, 0.2], [60, 0.1]], header=f"{axis}[{unit}] xi")
        succeed(f"import xi xi{{mock}} --axis {axis} --output {axis}")
        np.testing.assert_allclose(find_xi(axis)[axis], expected)
    refuse("import xi xi{mock} --output out", "--axis theta")
    refuse("import xi xi{mock} --separation 1 --output out", "is in arcmin")


def test_named_columns_are_never_taken_in_the_wrong_order(refuse, tmp_path):
    (tmp_path / "xi1").write_text("xi2,xi0,r\n-0.2,0.5,10\n-0.1,0.2,20\n")
    refuse("import xi xi{mock} --output out --ells 0,2", "--columns")
    refuse("import xi xi{mock} --output out --columns xi0", "--separation")


def test_an_array_without_separations(succeed, refuse):
    xi = np.random.default_rng(1).normal(size=(9, 3))
    np.save("all.npy", xi)
    np.save("objects.npy", {})
    refuse("import xi objects.npy --output out", "no .npy file of numbers")
    succeed("import xi all.npy --output out")
    succeed("reduce out")
    succeed("export out cov.txt")
    np.testing.assert_allclose(np.loadtxt("cov.txt")[:, 2:], np.cov(xi, rowvar=False))


def test_the_boss_mocks(command, reference, tmp_path):
    (path,) = (reference / "boss-mocks").glob("*.npy")
    assert command("import", "xi", path, "--output", tmp_path)[0] == 0
    assert command("reduce", tmp_path)[0] == 0
    result, table = covflow.open_covariance(tmp_path), np.load(path).astype(float)
    np.testing.assert_allclose(result["cov"], np.cov(table[..., 1], rowvar=False), rtol=1e-9)
    np.testing.assert_allclose(result["s"], np.arange(2.5, 200, 5))
