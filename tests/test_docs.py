"""The manual is followed as a reader would: page by page, each in a folder of its own."""

import importlib
import re
import runpy
import shlex
import shutil
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.table import Table

import covflow
from covflow import cubic_splines
from covflow.flow import reduction
from covflow.flow.run import execute
from covflow.flow.workflow import load_workflow, parse_workflow
from tests import foreign
from tests.reduce.test_bao_fits import noisy, template
from tests.synthetic import poisson_counts
from tests.test_cli import command  # noqa: F401
from tests.workflows import write_workflow

ROOT = Path(__file__).parents[1]
PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)

# What cannot run here, by how it begins, with the file and the test or line that covers it.
SLURM, KUBERNETES = "tests/flow/test_slurm.py", "tests/flow/test_kubernetes.py"
MANIFESTS = KUBERNETES, "def test_the_manifests_commands_give_the_local_store"
NOT_RUN = {
    "make demo": ("Makefile", "covflow run workflows/demo.toml"),
    "make test": (".ci/run", "make test"),
    "make lint": (".ci/run", "make lint"),
    ".ci/run": (".ci/run", "make test"),
    "pip install": ("Makefile", "pip install"),
    "sbatch": (SLURM, "def test_one_allocation_gives_the_local_store"),
    "podman build": MANIFESTS,  # only the commands that the image runs; it is never built
    "openssl req": MANIFESTS,
    "cd deploy/kubernetes": MANIFESTS,
    "kubectl": (KUBERNETES, "def test_objects_fit_their_schemas"),
    "python -m validation.faults": ("tests/flow/test_faults.py", "from validation import faults"),
    "result = pycorr.": ("tests/cli/test_real_programs.py", "def test_pycorr_loads_an_export"),
}
DEMO = {
    "mocks": {"generator": "poisson", "count": 13, "density": 4e-4},
    "geometry": {"box": 100},
    "bins": {"s": {"start": 20, "stop": 100, "step": 20}, "mu": 2, "los": "x"},
    "reduce": {"ells": [0]},
}
# The tables that a snippet leaves to the rest of the workflow.
REST = {
    "mocks": {"files": "mocks/*.fits"},
    "randoms": {"files": "randoms.fits"},
    "cosmology": {"omega_m": 0.31},
    "bins": {"s": [0, 20, 40], "los": "z"},
}


def blocks(page, *languages):
    return [each for each in FENCE.findall(PAGES[page].read_text()) if each[0] in languages]


def prose(path):
    return FENCE.sub("", path.read_text())


def pages_with(*languages):
    return [page for page in PAGES if blocks(page, *languages)]


def points(size, side, seed=1):
    return covflow.Catalog(np.random.default_rng(seed).random((size, 3)) * side)


def write_survey(path, size, seed):
    ra, dec, z = np.random.default_rng(seed).uniform([0, 0, 0.48], [4, 4, 0.55], (size, 3)).T
    Path(path).parent.mkdir(exist_ok=True)
    columns = {"RA": ra, "DEC": dec, "Z": z, "WEIGHT": 1 + z, "WEIGHT_FKP": 1 - z}
    Table(columns).write(path)


def for_own_mocks():
    for mock in range(6):
        write_survey(f"mocks/{mock}.fits", 1000, mock)
    write_survey("randoms/0.fits", 12_000, 99)


def for_catalogues():
    Table({"POS": np.ones((2, 3)), "MASS": [1e12, 1e14]}).write("box.h5", path="halos")
    write_survey("NGC.fits", 5, 1)
    write_survey("SGC.fits", 5, 2)


def for_accuracy():
    edges = {"s": np.arange(20.0, 81, 10)}
    xi = covflow.correlation(poisson_counts(edges, mocks=3000, subsets=2, pairs=np.full(6, 1e4)))
    xi, others = xi.isel(mock=slice(2000)), xi.isel(mock=slice(2000, None))
    lc, s = covflow.lc_covariance(xi, m=50), xi["s"].values
    return {
        "xi": xi,
        "lc": lc,
        "pilot": lc,
        "smp": covflow.sample_covariance(xi),
        "reference": covflow.lc_covariance(others, m=50),
        "data": xi["xi"].values[0],
        "prediction": np.zeros(6),
        "model": lambda bias, alpha: bias**2 * template(alpha * s),
        "derivatives": np.c_[np.ones(6), s],
        "seconds": {"load": 0.4, "dd": 2, "subset": 6},
    }


def for_continuous():
    def spline(s, first, second):
        return cubic_splines(s, 36.0, 156.0, 15)

    return {
        "counts": noisy(100),
        "template": template,
        "galaxies": points(500, 750),
        "pair_basis": covflow.PairBasis(spline, size=15, s=(36, 156)),
    }


def for_exchange():
    for folder in ("xi", "pc"):
        Path(folder).mkdir()
    bins, rng = foreign.BINS["s"], np.random.default_rng(1)
    for mock in ("0001", "0002"):
        for subset in (0, 1):
            sides = foreign.catalogues(mock, subset)
            np.save(f"xi/mock{mock}_ran{subset}.npy", foreign.pycorr_state(sides, bins))
            for term, pair in sides.items():
                name = mock if term == "dd" else f"{mock}_{subset}"
                foreign.write_fcfc_text(f"pc/{name}.{term}", *pair, bins)
        fields = [(name, "f8") for name in ("rmin", "rmax", "ravg")]
        fields += [("npairs", "u8"), ("weightavg", "f8")]
        np.save(f"dd_{mock}.npy", np.array([(10, 20, 0, 706_000, 0)], fields))
        table = np.c_[[10, 20, 30], rng.normal(size=(3, 2))]
        np.savetxt(f"xi/mock{mock}.txt", table, header="s xi0 xi2")
    Path("sizes.txt").write_text(blocks("exchange", "text")[0][1])
    np.save("all_mocks.npy", rng.normal(size=(5, 3)))


def for_missing_observations():
    return {"parent": points(400, (30, 30, 1000)), "bins": covflow.Bins(s=[1, 10, 30])}


def for_randoms():
    return {"randoms": points(1000, 250), "model": np.zeros(20)}


# Each writes the files, and returns the variables, that its page takes for granted.
PREPARE = {
    "accuracy": for_accuracy,
    "catalogues": for_catalogues,
    "continuous": for_continuous,
    "exchange": for_exchange,
    "missing-observations": for_missing_observations,
    "own-mocks": for_own_mocks,
    "randoms": for_randoms,
}


@pytest.fixture(scope="module")
def demo(client, tmp_path_factory):
    """A folder with a small stand-in for the demo, and its finished run."""
    folder = tmp_path_factory.mktemp("manual")
    write_workflow(folder, DEMO, "workflow", output="runs/workflow")
    path = write_workflow(folder, DEMO, "demo", output="runs/demo")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reduction, "render_report", lambda *_: "")
        execute(load_workflow(path), client, folder / "runs/demo", recount_changed=False)
    return folder


@pytest.fixture
def shell(command, client, monkeypatch):  # noqa: F811
    """Run a line of the manual in this process, on the shared cluster and without a report."""
    monkeypatch.setattr(reduction, "render_report", lambda *_: "")
    monkeypatch.setattr(
        importlib.import_module("covflow.flow.run"),
        "execute",
        lambda workflow, _, output, **options: execute(workflow, client, output, **options),
    )

    def call(line):
        program, *arguments = shlex.split(line, comments=True)
        assert program == "covflow", f"list it in NOT_RUN: {line}"
        status, text = command(*arguments)
        assert status == 0, f"{line}\n{text}"
        return text

    return call


@pytest.mark.parametrize("page", pages_with("python", "sh"))
def test_the_snippets_and_commands_run(page, demo, shell, tmp_path, monkeypatch):
    if "demo" in (text := PAGES[page].read_text()) or "workflow.toml" in text:
        shutil.copytree(demo, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    names = {"covflow": covflow} | (PREPARE.get(page, dict)() or {})
    for number, (language, code) in enumerate(blocks(page, "python", "sh")):
        steps = [code] if language == "python" else code.replace("\\\n", " ").splitlines()
        for step in (each for each in steps if not each.startswith(tuple(NOT_RUN))):
            if language == "python":
                Path(f"snippet{number}.py").write_text(step)
                names = runpy.run_path(f"snippet{number}.py", names)
            else:
                shell(step)
            if step.startswith("covflow init survey"):  # the reader now edits the file
                write_workflow(tmp_path, DEMO, "survey")
                for _, own in blocks(page, "toml"):
                    Path("survey.toml").write_text(own)
    plt.close("all")


@pytest.mark.parametrize("page", pages_with("toml"))
def test_the_workflow_snippets_are_valid(page, tmp_path):
    for _, code in blocks(page, "toml"):
        keys = REST | tomllib.loads(code)
        if "basis" in keys:
            del keys["bins"]
        if "upweights" in keys:
            keys.setdefault("parent", {"files": "targets_{mock}.fits"})
        assert parse_workflow(keys, tmp_path / "snippet.toml").statistics


def test_no_snippet_escapes():
    for page, path in PAGES.items():
        languages = {language for language, _ in FENCE.findall(path.read_text())}
        assert languages <= {"python", "sh", "toml", "text"}, page
        assert not any(code.startswith("covflow ") for _, code in blocks(page, "text")), page
    for path, cover in NOT_RUN.values():
        assert cover in (ROOT / path).read_text()


def test_commands_within_sentences_have_those_flags(shell):
    text = "".join(map(prose, PAGES.values()))
    for name, rest in set(re.findall(r"[`' ]covflow (\w+)([^`\n]*--[^`\n]*|)['`]", text)):
        flags = set(re.findall(r"--[\w-]+", rest))
        assert flags <= set(re.findall(r"--[\w-]+", shell(f"covflow {name} --help"))), name


@pytest.mark.parametrize("page", PAGES)
def test_the_links_resolve(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(PAGES[page])):
        name, _, anchor = link.partition("#")
        target = PAGES[page].parent / name if name else PAGES[page]
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_api_page_lists_exactly_the_public_names():
    _, *parts = re.split(r"^## `(.*)`$", PAGES["api"].read_text(), flags=re.MULTILINE)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    assert "covflow" in sections
    for module, text in sections.items():
        public = importlib.import_module(module).__all__
        expected = [name for name in public if f"{module}.{name}" not in sections]
        assert sorted(re.findall(r"^\| `(\w+)` \|", text, re.MULTILINE)) == sorted(expected)
