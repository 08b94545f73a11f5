"""Export and import against the other programs themselves, where they are at hand.

COVFLOW_PYCORR names a checkout of cosmodesi/pycorr; COVFLOW_FCFC and COVFLOW_CORRFUNC name
checkouts in which the programs have been built.
"""

import subprocess

import numpy as np
import pytest

import covflow
from tests.exchange import foreign
from tests.exchange.foreign import BINS, SIDE, S, catalogues, checkout, landy_szalay, stored_xi
from tests.workflows import write_workflow

MU, PI = np.linspace(-1, 1, 5), np.linspace(-20, 20, 5)
TERMS = "--dd dd{mock}.* --dr dr{mock}.* --rr rr{mock}.* --output out"


def sky(catalog):
    x, y, z = catalog.positions.T
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


@pytest.mark.parametrize("cross", [False, True])
@pytest.mark.parametrize(
    ("mode", "edges", "options"),
    [
        ("s", S, {}),
        ("smu", (S, MU), {}),
        ("smu", (S, MU), {"los": "firstpoint"}),
        ("rppi", (S, PI), {"los": "x"}),
        ("theta", [0, 5, 20], {}),
        ("smu", (S, MU), {"los": "z", "boxsize": SIDE}),
        ("rppi", (S, PI), {"los": "z", "boxsize": SIDE}),
        ("smu", (S, MU), {"estimator": "natural"}),
        ("smu", (S, MU), {"shifted": True}),
        ("smu", (S, MU), {"shifted": True, "los": "firstpoint"}),
    ],
)
def test_what_pycorr_wrote_keeps_its_xi(pycorr, succeed, mode, edges, options, cross):
    results, options = [], dict(options)
    kinds = {"data": "dd"} | ({} if "boxsize" in options else {"randoms": "rr"})
    if shifted := options.pop("shifted", False):
        kinds["shifted"] = "ss"
    for subset in range(1 if options.keys() & {"boxsize", "estimator"} else 2):
        sides, given = catalogues(1, subset, weighted=True, cross=cross, shifted=shifted), {}
        for kind, term in kinds.items():
            for number, each in enumerate(filter(None, sides[term]), 1):
                given[f"{kind}_positions{number}"] = (
                    sky(each) if mode == "theta" else each.positions.T
                )
                given[f"{kind}_weights{number}"] = each.weights
        result = pycorr.TwoPointCorrelationFunction(mode, edges, engine="loop", **given, **options)
        result.save(f"m1_{subset}.npy")
        results.append(result)
    succeed("import pycorr m{mock}_{subset}.npy --output out")
    xi, expected = stored_xi("out"), sum(results).corr
    np.testing.assert_allclose(xi["xi"][0], expected.ravel(), atol=1e-12)
    if len(results) == 2:
        np.testing.assert_allclose(xi["xi_subset"][0, 1], results[1].corr.ravel(), atol=1e-12)
    succeed("export out back.npy --mock 1")
    np.testing.assert_allclose(
        pycorr.TwoPointCorrelationFunction.load("back.npy").corr, expected, atol=1e-12
    )


def test_a_jackknife_estimator_keeps_its_xi_and_its_covariance(pycorr, succeed):
    given = {}
    for kind, each in zip(("data", "randoms"), catalogues(1, weighted=True)["dr"], strict=True):
        given[f"{kind}_positions1"], given[f"{kind}_weights1"] = each.positions.T, each.weights
        given[f"{kind}_samples1"] = (4 * each.positions[:, 0] / SIDE).astype(int)
    result = pycorr.TwoPointCorrelationFunction("smu", (S, MU), engine="loop", **given)
    result.save("m1.npy")
    succeed("import pycorr m{mock}.npy --output out")
    np.testing.assert_allclose(stored_xi("out")["xi"][0], result.corr.ravel(), atol=1e-12)
    succeed("reduce out --mu -1,-0.5,0,0.5,1")
    np.testing.assert_allclose(covflow.open_covariance("out")["cov"], result.cov(), atol=1e-12)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["auto", "cross", "periodic"])
def test_pycorr_loads_an_export_and_gets_our_xi(pycorr, succeed, run, tmp_path, kind):
    s = [10, 25, 40]
    bins = {
        "s": {"s": s},
        "smu": {"s": s, "mu": 4, "los": "z"},
        "signed": {"s": s, "mu": MU.tolist(), "los": "z"},
        "rppi": {"rp": s, "pi": [0, 10, 30], "los": "z"},
    } | ({} if kind == "periodic" else {"theta": {"theta": [1, 5, 10]}})
    tracers = {"tracers": ["a", "b"]} if kind == "cross" else {}
    changes = {
        "auto": {},
        "cross": {"tracers": {"a": {}, "b": {"density": 2e-4}}},
        "periodic": {"geometry": {"periodic": True}, "randoms": None},
    }[kind]
    statistics = {name: {"bins": each, **tracers} for name, each in bins.items()}
    keys = {"mocks": {"count": 1}, "statistics": statistics, "reduce": None, **changes}
    run(write_workflow(tmp_path, **keys), "out")

    for name in bins:
        succeed(f"export out {name}.npy --mock 0 --statistic {name}")
        theirs = pycorr.TwoPointCorrelationFunction.load(f"{name}.npy")
        counts = covflow.open_counts("out", name)
        if theirs.mode == "smu":
            ells = (0, 2, 4) if name == "smu" else (0, 1, 2)
            pairs = [
                (theirs(ells=ells), {"ells": ells}),
                (theirs[::2].wrap().corr, {"s": s[::2], "mu": len(theirs.edges[1]) // 2}),
            ]
        else:
            pairs = [(theirs(pimax=None) if name == "rppi" else theirs.corr, {})]
        for values, choices in pairs:
            ours = covflow.correlation(counts, **choices)["xi"][0]
            np.testing.assert_allclose(np.ravel(values), ours, atol=1e-11)


def save_catalogues(sides, columns=lambda each: each.positions.T):
    """Write each catalogue once, and return the letters of the two sides of each term."""
    names = {}
    for each in filter(None, (each for pair in sides.values() for each in pair)):
        name = names.setdefault(id(each), "ABCD"[len(names) % 4])
        np.savetxt(name, np.column_stack([*columns(each), foreign.weights_of(each)]))
    return {term: (names[id(a)], names[id(b or a)]) for term, (a, b) in sides.items()}


@pytest.mark.parametrize("program", ["FCFC_2PT", "FCFC_2PT_BOX"])
@pytest.mark.parametrize("is_text", [0, 1])
@pytest.mark.parametrize(("scheme", "weighted"), [(0, False), (1, True), (2, False)])
def test_what_fcfc_wrote_keeps_its_xi(
    succeed, refuse, tmp_path, program, is_text, scheme, weighted
):
    program, is_box = checkout("FCFC") / program, program.endswith("BOX")
    save_catalogues(catalogues(1, weighted=weighted))
    np.savetxt("edges", np.c_[S[:-1], S[1:]])
    keys = {
        "CATALOG": "[A, B]",
        "CATALOG_LABEL": "[D, R]",
        "ASCII_FORMATTER": '["%lf %lf %lf %lf", "%lf %lf %lf %lf"]',
        "POSITION": "[$1, $2, $3, $1, $2, $3]",
        "BINNING_SCHEME": scheme,
        "PAIR_COUNT": "[DD, DR, RR]",
        "PAIR_COUNT_FILE": "[dd1.out, dr1.out, rr1.out]",
        "CF_ESTIMATOR": "DD / @@ - 1" if is_box else "(DD - 2 * DR + RR) / RR",
        "CF_OUTPUT_FILE": "xi",
        "SEP_BIN_FILE": "edges",
        "MU_BIN_NUM": 3,
        "PI_BIN_MIN": 0,
        "PI_BIN_MAX": 20,
        "PI_BIN_SIZE": 10,
        "OUTPUT_FORMAT": is_text,
    }
    keys |= ({"WEIGHT": "[$4, $4]"} if weighted else {}) | ({"BOX_SIZE": SIDE} if is_box else {})
    (tmp_path / "conf").write_text("".join(f"{key} = {value}\n" for key, value in keys.items()))
    subprocess.run([program, "-c", "conf"], check=True, env={"OMP_NUM_THREADS": "1"})
    if not is_box:
        refuse("import fcfc --dd dd{mock}.out --box 60 --output out", "program for surveys")
    succeed("import fcfc " + ("--dd dd{mock}.out --box 60 --output out" if is_box else TERMS))
    theirs = np.loadtxt("xi")[:, -1].reshape(-1, len(S) - 1).T
    np.testing.assert_allclose(stored_xi("out")["xi"][0], theirs.ravel(), atol=1e-8)
    succeed(f"import fcfc {TERMS}2")
    attrs = covflow.open_counts("out2").attrs
    assert (attrs["los"], attrs["weighted"]) == ("z" if is_box else "midpoint", weighted)


CORRFUNC = {
    "DD": BINS["s"],
    "DDsmu": BINS["smu"],
    "DDrppi": BINS["rppi"],
    "DDtheta_mocks": BINS["theta"],
    "DDsmu_mocks": covflow.Bins(s=S[1:], mu=[0, 0.5, 1]),  # these refuse an edge at 0
    "DDrppi_mocks": covflow.Bins(rp=S[1:], pi=np.arange(5)),
}


@pytest.mark.parametrize("kind", [{}, {"weighted": True}, {"cross": True}], ids=str)
@pytest.mark.parametrize("name", CORRFUNC)
def test_the_arrays_of_corrfunc(succeed, tmp_path, name, kind):
    package = pytest.importorskip("Corrfunc.mocks" if "mocks" in name else "Corrfunc.theory")
    bins, sides = CORRFUNC[name], catalogues(1, **kind)
    options = {"nthreads": 1, "binfile": np.array(bins.edges[bins.dims[0]])}
    options |= {"mu": {"mu_max": 1, "nmu_bins": 2}, "pi": {"pimax": 4}}.get(bins.dims[-1], {})
    if "mocks" not in name:
        options["periodic"] = False
    elif len(bins.dims) == 2:
        options |= {"cosmology": 1, "is_comoving_dist": True}
    for term, pair in sides.items():
        given = {"weight_type": "pair_product"} if kind.get("weighted") else {}
        for number, each in enumerate(filter(None, pair), 1):
            columns = dict(zip("XYZ", each.positions.T.copy(), strict=True))
            if "mocks" in name:
                columns = dict(zip(("RA", "DEC"), sky(each), strict=True))
                if len(bins.dims) == 2:
                    columns["CZ"] = np.linalg.norm(each.positions, axis=1)
            given |= {f"{key}{number}": value for key, value in columns.items()}
            given[f"weights{number}"] = each.weights
        result = getattr(package, name)(autocorr=pair[1] is None, **options, **given)
        np.save(f"{term}1.npy", result) if term != "dr" else np.savetxt("dr1.txt", result)
    foreign.write_sizes(tmp_path / "sizes", 1, **kind)
    line = f"import corrfunc {TERMS} --sizes sizes --los {bins.los} --binning {','.join(bins.dims)}"
    succeed(line + " --rd rd{mock}.npy" * ("rd" in sides))
    np.testing.assert_allclose(stored_xi("out")["xi"][0], landy_szalay(sides, bins), atol=1e-10)


@pytest.mark.parametrize("name", CORRFUNC)
def test_what_the_programs_of_corrfunc_print(succeed, tmp_path, name):
    (program,) = checkout("Corrfunc").glob(f"*/{name}/{name}")
    bins, sides = CORRFUNC[name], catalogues(1)
    edges = bins.edges[bins.dims[0]]
    np.savetxt("edges", np.c_[edges[:-1], edges[1:]])
    arguments = {"mu": ["1", "2"], "pi": ["4"]}.get(bins.dims[-1], [])
    if "mocks" not in name:
        files, arguments = save_catalogues(sides), [*arguments, "1000"]  # too large a box to wrap
    else:
        # These programs take cz, which is all but 100 km/s for each Mpc/h.
        files = save_catalogues(
            sides, lambda c: [*sky(c), 100 * np.linalg.norm(c.positions, axis=1)]
        )
        arguments += ["1"] * (len(bins.dims) - 1)
    for term, (first, second) in files.items():
        call = [program, first, "a", second, "a", "edges", *arguments, "1"]
        (tmp_path / f"{term}1.txt").write_bytes(subprocess.check_output(call))
    foreign.write_sizes(tmp_path / "sizes", 1)
    line = f"import corrfunc {TERMS} --sizes sizes --los {bins.los} --binning {','.join(bins.dims)}"
    succeed(line + " --bin-file edges")
    if len(bins.dims) == 2 and "mocks" in name:
        printed = np.loadtxt("dd1.txt")[:, 0].reshape(bins.shape)
        np.testing.assert_array_equal(2 * covflow.open_counts("out")["dd"][0], printed)
    else:
        np.testing.assert_allclose(stored_xi("out")["xi"][0], landy_szalay(sides, bins), atol=1e-10)
