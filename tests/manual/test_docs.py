"""The manual is followed as a reader would: page by page, each in a folder of its own."""

import fnmatch
import importlib
import re
import runpy
import shlex
import shutil
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import covflow
from covflow.analysis import reduction
from covflow.flow.run import execute
from covflow.store.variables import VARIABLES
from covflow.workflow.reduce_settings import ReduceSettings
from covflow.workflow.workflow import load_workflow, parse_workflow
from tests.manual.pages import FENCE, PAGES, ROOT, blocks, pages_with, prose
from tests.test_public_names import public_names
from tests.workflows import write_workflow

# What cannot run here, by how it begins, with the file and the test or line that covers it.
SLURM, KUBERNETES = "tests/cluster/test_slurm.py", "tests/cluster/test_kubernetes.py"
ON_A_CLUSTER = "validation/kubernetes.py"
NOT_RUN = {
    "import h5py\nimport lsstypes": ("tests/exchange/test_desi.py", "def test_desilike_has_our"),
    "make demo": ("Makefile", "covflow run workflows/demo.toml"),
    "make test": (".ci/run", "make test"),
    "make lint": (".ci/run", "make lint"),
    "make lowest": ("Makefile", "--resolution lowest-direct"),
    "make notebooks": ("Makefile", "notebooks/refresh.py"),
    ".ci/run": (".ci/run", "make test"),
    "pip install": ("Makefile", "pip install"),
    "sbatch": (SLURM, "def test_one_allocation_gives_the_local_store"),
    "podman build": (ON_A_CLUSTER, "def build_image"),
    "openssl req": (ON_A_CLUSTER, "def standing_cluster"),
    "cd deploy/kubernetes": (ON_A_CLUSTER, "def job_again"),
    "kubectl": (KUBERNETES, "def test_objects_fit_their_schemas"),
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


def prepare(page):
    """Write the files, and return the variables, that a page takes for granted."""
    module = f"for_{page.replace('-', '_')}"
    if not (ROOT / f"tests/manual/{module}.py").exists():
        return {}
    return importlib.import_module(f"tests.manual.{module}").prepare() or {}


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
def shell(command, client, monkeypatch):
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
    names = {"covflow": covflow} | prepare(page)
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
        if page == "survey":  # whose later tables are added to its first workflow
            keys = tomllib.loads(blocks(page, "toml")[0][1]) | tomllib.loads(code)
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


def test_the_reference_lists_exactly_the_flags_of_each_command():
    flags = {}
    for line in public_names():
        if found := re.fullmatch(r"\$ covflow ([a-z ]+) (--[\w-]+)", line):
            flags.setdefault(found[1], set()).add(found[2])
    flags["reduce"] -= {f"--{key.replace('_', '-')}" for key in ReduceSettings.model_fields}
    rows = re.findall(r"^\| `([a-z ]+)` \|.*\|(.*)\|$", PAGES["commands"].read_text(), re.MULTILINE)
    assert {
        name: set(re.findall(r"--[\w-]+", text)) for name, text in rows if "--" in text
    } == flags


def test_the_reference_has_every_workflow_key_and_no_other():
    text = "".join(path.read_text() for path in PAGES.values() if path.parent.name == "reference")
    lines = [line for line in public_names() if line.startswith("workflow.") and "=" not in line]
    keys = {line.rpartition(".")[2] for line in lines}
    in_code = re.findall(r"```.*?```|`[^`]*`", text, re.DOTALL)
    assert keys - set(re.findall(r"\w+", " ".join(in_code))) == set()
    exports = PAGES["exchange"].read_text()  # whose keys are those of its files
    for table in re.findall(
        r"^\| Keys?\b.*\n((?:\|.*\n)+)", text.replace(exports, ""), re.MULTILINE
    ):
        first_cells = " ".join(row.split("|")[1] for row in table.splitlines())
        assert set(re.findall(r"`\[?(\w+)\]?`", first_cells)) - keys == set()


def test_the_table_of_results_is_that_of_their_declaration():
    table = re.search(r"^\| Variables \|.*\n.*\n((?:\|.*\n)+)", PAGES["reducing"].read_text(), re.M)
    listed = set()
    for _, names, dims, *_ in (row.split("|") for row in table[1].splitlines()):
        for name in re.findall(r"`(.*?)`", names):
            found = fnmatch.filter(VARIABLES, name)
            assert found, name
            assert "*" in name or ", ".join(VARIABLES[name].dims) == dims.strip(), name
            listed.update(found)
    assert listed == set(VARIABLES)
