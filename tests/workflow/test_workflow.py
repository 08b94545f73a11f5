"""Reading the workflow file, and finding the files that it names."""

import pytest

from covflow import InputError
from covflow.workflow.inputs import find_inputs
from covflow.workflow.workflow import load_workflow
from tests.notes import warns
from tests.workflows import from_files, write_points, write_workflow


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mock": {"count": 3}}, "unknown key 'mock'. Did you mean 'mocks'"),
        ({"randoms": {"subset": 3}}, "randoms: unknown key 'subset'. Did you mean 'subsets'"),
        ({"bins": {"s": {"start": 0, "stop": 9, "steps": 1}}}, "bins: s: .*Did you mean 'step'"),
        ({"bins": {"s": {"start": 0, "stop": 9, "step": 2}}}, "step 2 does not divide"),
        ({"bins": {"s": {"start": 0, "stop": 9, "step": 1e-12}}}, "more than the limit"),
        ({"bins": {"s": [3, 2]}}, "bins: s edges must increase"),
        ({"bins": None}, "bins is missing"),
        ({"randoms": {"subsets": 0}}, "periodic on every axis"),
        ({"randoms": {"subsets": True}}, "not true or false"),
        ({"randoms": {"size": -1}}, "size: should be greater than 0"),
        ({"randoms": {"weight": "w"}}, "no files key"),
        ({"mocks": {"files": "*.fits"}}, "either files"),
        ({"geometry": None}, r"need a \[geometry\]"),
        ({"geometry": {"box": 70, "periodic": True}}, "limit is 35"),
        ({"reduce": {"s": [10, 25]}}, "reduce: .*25"),
        ({"cluster": {"kind": "pbs"}}, r"cluster\.kind"),
        ({"tracers": {"../up": {}}}, "cannot name a tracer"),
        ({"statistics": {"x": {"tracers": ["lrg"]}}}, "no tracer 'lrg'"),
        ({"mocks": from_files("nothing/*.fits")}, "no file matches"),
        ({"mocks": from_files("m*.fits") | {"weight": "WIEGHT"}}, r"m1\.fits.*WIEGHT"),
        ({"mocks": from_files("m*.fits") | {"select": "x < 0"}}, "none of the 50 rows"),
        ({"mocks": from_files("m*.fits"), "randoms": {"files": "r.fits"}}, "need 200 randoms"),
        ({"mocks": from_files("*.fits"), "randoms": {"files": "r.fits"}}, "both as a mock and"),
    ],
)
def test_bad_input_is_refused_before_there_is_a_store(tmp_path, run, changes, message):
    write_points(tmp_path / "m1.fits", 50, 1, weight=[1] * 50)
    write_points(tmp_path / "m2.fits", 100, 2, weight=[1] * 100)
    write_points(tmp_path / "r.fits", 150, 3)
    with pytest.raises(InputError, match=message):
        run(write_workflow(tmp_path, **changes))
    assert not (tmp_path / "runs/work/counts.zarr").exists()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_however_the_file_was_saved_it_reads_the_same(tmp_path, encoding, line_end):
    path = write_workflow(tmp_path)
    clean = load_workflow(path).written
    text = "# Keihänen's slab\n" + path.read_text()
    path.write_bytes(text.replace("\n", line_end).encode(encoding))
    assert load_workflow(path).written == clean


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[mocks]\nfiles = “a.fits”", "(?s)line 2.*straight quotes"),
        ('[mocks]\nfiles = "C:\\mocks\\a.fits"', "(?s)line 2.*single quotes"),
        ("seed\u00a0= 1", "no-break space"),
        ("seed = " + "[" * 100_000, "nested too deeply|not valid TOML"),
        ("", "mocks"),
    ],
    ids=range(5),
)
def test_broken_toml_is_explained(tmp_path, text, message):
    (tmp_path / "w.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        load_workflow(tmp_path / "w.toml")


def inputs_of(folder, names, mocks, randoms=None):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    path = write_workflow(folder, mocks=from_files(mocks), randoms={"files": randoms})
    return find_inputs(load_workflow(path))


@pytest.mark.parametrize(
    ("files", "pattern", "names"),
    [
        (["a/m10.fits", "a/m2.fits"], "a/*.fits", ["m2", "m10"]),
        (["a/m10.fits"], "a/*.fits", ["m10"]),
        (["a/m10.fits"], "a/m10.fits", ["m10"]),
        (["r1/g.txt.gz", "r2/g.txt.gz"], "r*/g.txt.gz", ["r1/g", "r2/g"]),
        (["z0.5_1", "z0.5_2"], "z*", ["z0.5_1", "z0.5_2"]),
        (["e_01.dat", "e_02.dat"], "e_{mock}.dat", ["01", "02"]),
        (["1/g1.dat", "2/g2.dat", "2/g3.dat"], "{mock}/g{mock}.dat", ["1", "2"]),
        (["p.a.plc.out.0", "p.a.plc.out.1", "p.b.plc.out"], "p.{mock}.plc.out", ["a", "b"]),
        (["p.a.plc.out.0", "p.a.plc.out.1"], "p.*", ["p.a.plc"]),
    ],
)
def test_names_of_mocks(tmp_path, files, pattern, names):
    assert [mock.name for mock in inputs_of(tmp_path, files, pattern).mocks] == names


def test_files_are_matched_by_name_and_not_by_order(tmp_path):
    files = [f"{cap}_{n}.dat" for cap in "NS" for n in (2, 10)]
    files += [f"ran/{n}_{part}.ran" for n in (1, 2, 10) for part in (0, 1)]
    found = inputs_of(tmp_path, files, ["N_{mock}.dat", "S_{mock}.dat"], "ran/{mock}_*.ran")
    paths = [path.removeprefix(f"{tmp_path}/") for path in found.mocks[1].paths()]
    assert paths == ["N_10.dat", "S_10.dat", "ran/10_0.ran", "ran/10_1.ran"]


@pytest.mark.parametrize(
    ("files", "mocks", "randoms", "message"),
    [
        (["1.dat", "2.dat", "1.ran"], "{mock}.dat", "{mock}.ran", "nothing for the mocks named 2"),
        (["N1", "N2", "S1"], ["N{mock}", "S{mock}"], None, "nothing for the mocks named 2"),
        (["a.txt", "a.fits"], "a.*", None, "would all be the mock 'a'"),
    ],
)
def test_files_that_do_not_match_up_are_refused(tmp_path, files, mocks, randoms, message):
    with pytest.raises(InputError, match=message):
        inputs_of(tmp_path, files, mocks, randoms)


def test_randoms_that_look_like_one_for_each_mock_are_warned_of(tmp_path):
    files = [f"{n}.{kind}" for n in range(3) for kind in ("dat", "ran")]
    with warns("pooled-randoms", naming="randoms.files"):
        inputs_of(tmp_path, files, "*.dat", "*.ran")


@pytest.mark.parametrize("name", "ab")
def test_the_randoms_of_any_tracer_replace_the_analytic_rr(tmp_path, name):
    tracers = {"a": {}, "b": {}} | {name: {"randoms": {"files": "randoms.fits"}}}
    path = write_workflow(tmp_path, geometry={"periodic": True}, randoms=None, tracers=tracers)
    assert [each.randoms.subsets for each in load_workflow(path).ensemble.tracers.values()] == [
        2,
        2,
    ]
