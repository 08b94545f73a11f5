import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from covflow import InputError
from covflow.catalogs.source import Source
from covflow.workflow.inheritance import handed_down, laid_over
from covflow.workflow.resolved import surprises
from covflow.workflow.workflow import parse_workflow


def test_what_randoms_inherit():
    shared = {"weight": "w", "select": "x > 0", "box_size": 9, "slab": {"x": [0, 3]}}
    motion = {"velocity": "v", "axis": "z", "redshift": 0}
    mocks = Source.parse({"position": "p", "skip_rows": 1, **shared, **motion})

    def randoms(**own):
        return Source.parse(laid_over(handed_down(mocks), own))

    assert randoms() == Source.parse({"position": "p", **shared})
    assert randoms(position="q", weight="") == Source.parse(
        {**shared, "position": "q", "weight": None}
    )
    assert randoms(sky=["a", "b"]) == Source(sky=("a", "b"), weight="w", select="x > 0")
    assert randoms(slab={}).slab.ranges() == {}
    assert Source.parse(mocks.model_dump(mode="json")) == mocks


CHOICES = {
    "weight": ["A", "B", ""],
    "select": ["x > 0", "y > 0", ""],
    "hdu": [1, 2],
    "position": ["p", "q"],
    "properties": [{"a": "A"}, {"a": "C", "b": "B"}, {"c": "C"}],
    "slab": [{"x": [0, 3]}, {"y": [0, 4]}, {"x": [1, 2], "z": [0, 1]}],
}
SOME_KEYS = st.fixed_dictionaries({}, optional={k: st.sampled_from(v) for k, v in CHOICES.items()})
PLACES = ["", "randoms", "shifted", "observed", "observed.randoms", "observed.shifted"]


@settings(max_examples=60)
@given(st.fixed_dictionaries({(t, p): SOME_KEYS for t in ("", "red", "blue") for p in PLACES}))
def test_any_workflow_equals_itself_with_its_inheritance_written_out(keys):
    def nested(tracer, tables):
        whole = {}
        for place, own in tables.items():
            table = whole
            for name in filter(None, place.split(".")):
                table = table.setdefault(name, {})
            table.update(own | ({"files": f"{tracer}{place}{{mock}}"} if tracer else {}))
        return whole

    def written_out(tracer, *places):
        whole = {"box_size": 9}
        for key, value in (
            item for p in places for t in ("", tracer) for item in keys[t, p].items()
        ):
            whole[key] = whole.get(key, {}) | value if isinstance(value, dict) else value
        return whole

    common = nested("", {place: keys["", place] for place in PLACES})
    tables = {name: common.pop(name) for name in ("randoms", "shifted", "observed")}
    tracers = {t: nested(t, {place: keys[t, place] for place in PLACES}) for t in ("red", "blue")}
    written = {"mocks": common | {"box_size": 9}, "tracers": tracers, "bins": {"s": [0, 1]}}
    workflow = parse_workflow(written | tables, "work.toml")
    for name in tracers:
        mocks, real = (each.ensemble.tracers[name] for each in (workflow, workflow.observed))
        for found, layers in (
            (mocks.mocks, [""]),
            (mocks.randoms, ["", "randoms"]),
            (mocks.shifted, ["", "randoms", "shifted"]),
            (real.mocks, ["", "observed"]),
            (real.randoms, ["", "observed", "randoms", "observed.randoms"]),
            (real.shifted, ["", "observed", "randoms", "observed.randoms", "shifted", PLACES[-1]]),
        ):
            expected = Source.parse(written_out(name, *layers)).model_dump()
            assert found.model_dump(include=set(expected)) == expected
            assert found.files == (f"{name}{layers[-1]}{{mock}}",)


def parsed(**changes):
    keys = {"mocks": {"files": "m*"}, "randoms": {"files": "r"}, "bins": {"s": [0, 1]}}
    return parse_workflow(keys | changes, "work.toml")


def test_a_random_file_that_is_read_in_two_ways_is_said_to_be():
    (said,) = surprises(parsed(observed={"files": "d", "weight": "W"}))
    assert (said.code, "weight = 'W'" in said.text) == ("randoms-read-twice", True)
    for weight in ("", "W"):
        chosen = {"files": "d", "weight": "W", "randoms": {"weight": weight}}
        assert not list(surprises(parsed(observed=chosen)))


def test_tracers_that_came_to_one_sample_and_a_lost_line_of_sight_are_said():
    tracers = {name: {"select": f"KIND == {kind}"} for kind, name in enumerate(["red", "blue"])}
    workflow = parsed(tracers=tracers, observed={"files": "d", "select": "Z > 0"})
    (said,) = surprises(workflow.observed)
    assert (said.code, "blue and red" in said.text) == ("same-tracers", True)
    own = {"a": {"bins": {"s": [0, 1], "mu": 2}}}
    workflow = parsed(bins={"s": [0, 1], "los": "z", "theta_min": 0.1}, statistics=own)
    (said,) = surprises(workflow)
    assert (said.code, "statistics.a.bins" in said.text) == ("line-of-sight", True)
    assert workflow.statistics["a"].bins.theta_min == 0.1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tracers": {"a": {"cell": 8}, "b": {"cell": 10}}}, "the same cell and mesh_box"),
        ({"tracers": {"a": {"mesh_box": 900}, "b": {}}}, "the same cell and mesh_box"),
        (
            {"statistics": {a: {"bins": {"s": [0, 9], "mu": 2, "los": a}} for a in "xz"}},
            "distorted along one line of sight",
        ),
    ],
)
def test_lognormal_mocks_that_are_not_one_field_are_refused(changes, message):
    mocks = {"generator": "lognormal", "count": 2, "density": 1e-4, "growth_rate": 0.8}
    with pytest.raises(InputError, match=message):
        parsed(mocks=mocks, geometry={"box": 300}, **changes)


def test_the_real_catalogue_is_read_alike_with_mocks_and_without():
    keys = {
        "tracers": {"a": {"weight": "WA", "select": "A", "randoms": {"files": "ra", "hdu": 2}}},
        "observed": {"files": "d", "weight": "W", "randoms": {"files": "rb"}},
        "randoms": {"files": "r", "size": 2},
    }
    alone = parsed(mocks={"position": "p"}, **keys)
    beside = parsed(mocks={"position": "p", "files": "m"}, **keys).observed
    assert alone.ensemble.tracers == beside.ensemble.tracers
    assert (alone.ensemble.tracers["a"].mocks.weight, alone.ensemble.subsets) == ("W", 25)
    with pytest.raises(InputError, match="unknown key 'file'"):
        parsed(mocks={"file": "m"}, **keys)
