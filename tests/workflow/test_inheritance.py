from covflow.catalogs.source import Source
from covflow.workflow.inheritance import inherited


def test_what_randoms_inherit():
    shared = {"weight": "w", "select": "x > 0", "box_size": 9, "slab": {"x": [0, 3]}}
    motion = {"velocity": "v", "axis": "z", "redshift": 0}
    mocks = Source.parse({"position": "p", "skip_rows": 1, **shared, **motion})

    def randoms(**own):
        return Source.parse(inherited(mocks, own) | own)

    assert randoms() == Source.parse({"position": "p", **shared})
    assert randoms(position="q", weight="") == Source.parse(
        {**shared, "position": "q", "weight": None}
    )
    assert randoms(sky=["a", "b"]) == Source(sky=("a", "b"), weight="w", select="x > 0")
    assert randoms(slab={}).slab.ranges() == {}
    assert Source.parse(mocks.model_dump(mode="json")) == mocks
