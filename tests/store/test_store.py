"""The store's files, held against what zarr and xarray make of them."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from covflow import InputError, RunError, open_counts
from covflow.store import chunks, schema
from covflow.store import lease as leases
from covflow.store.counts import CountStore
from covflow.store.folder import Folder
from covflow.store.runs import pack_store
from tests.workflows import contents


def make_store(folder, mocks=5, subsets=3):
    statistic = schema.StoredStatistic(
        edges={"s": [0, 1, 2, 4], "mu": [0, 0.5, 1]},
        los="z",
        mock_terms=["dd"],
        subset_terms=["dr", "rr"],
        m_a=1,
    )
    manifest = schema.Manifest(
        statistics={"main": statistic},
        settings={},
        inputs={},
        has_fingerprints=False,
        mocks=[f"mock ü{number}" for number in range(mocks)],
        subsets=subsets,
    )
    store = CountStore(Folder(folder), manifest)
    store.save_manifest()
    return store


def fill(store, seed=0, share=1.0):
    """Write a share of the units, some of them all zero, and return what should be read."""
    rng, writer = np.random.default_rng(seed), store.writer()
    mocks, subsets = len(store.manifest.mocks), store.subsets
    expected = {"dd": np.full((mocks, 3, 2), np.nan), "rr": np.full((mocks, subsets, 3, 2), np.nan)}
    for row, subset in np.ndindex(mocks, subsets + 1):
        if rng.random() < share:
            counts = rng.random((3, 2)) * rng.integers(2)
            if subset == subsets:
                writer.write(row, None, {"dd": counts, "dd_norm": 1.0})
                expected["dd"][row] = counts
            else:
                writer.write(row, subset, {"dr": -counts, "rr": counts, "dr_norm": 2, "rr_norm": 3})
                expected["rr"][row, subset] = counts
    return expected


@settings(max_examples=12)
@given(st.integers(1, 6), st.integers(1, 3), st.floats(0, 1), st.booleans(), st.integers(0, 99))
def test_xarray_reads_what_we_write(tmp_path_factory, mocks, subsets, share, packed, seed):
    folder = tmp_path_factory.mktemp("run")
    store = make_store(folder, mocks, subsets)
    expected = fill(store, seed, share)
    if packed:
        store.manifest.shard_shapes = {
            path: (2, 2 if "r" in path[:2] else 1) for path in store.arrays
        }
        store.pack()
    for counts in (open_counts(folder), xr.open_zarr(folder / "counts.zarr", consolidated=False)):
        assert counts.mock.values.tolist() == store.manifest.mocks
        assert counts.s_high.values.tolist() == [1, 2, 4]
        for name, values in expected.items():
            np.testing.assert_array_equal(counts[name], values)
        np.testing.assert_array_equal(counts.rr[::-1, -1, 1:, 0], expected["rr"][::-1, -1, 1:, 0])


def test_a_flipped_bit_is_never_read_as_a_count(tmp_path):
    store = make_store(tmp_path)
    fill(store)
    path = tmp_path / "counts.zarr/dr/c.3.1.0.0"
    whole = path.read_bytes()
    for position in range(len(whole)):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 4]) + whole[position + 1 :])
        assert np.argwhere(store.progress(verify=True).states == chunks.DAMAGED).tolist() == [
            [3, 2]
        ]
    with pytest.raises(InputError, match="mock ü3 is damaged"):
        open_counts(tmp_path).dr.load()


@pytest.mark.parametrize(("position", "units"), [(3, 1), (-10, 15)], ids=["chunk", "index"])
def test_damage_inside_a_shard_is_found_and_erased(tmp_path, position, units):
    fill(make_store(tmp_path))
    pack_store(tmp_path)
    store, shard = CountStore.open(tmp_path), tmp_path / "counts.zarr/rr/0.0.0.0"
    content = bytearray(shard.read_bytes())
    content[position] ^= 1
    shard.write_bytes(content)
    damaged = store.progress(verify=True).states == chunks.DAMAGED
    assert damaged.sum() == units
    store.erase(damaged)
    np.testing.assert_array_equal(store.progress(verify=True).states == chunks.MISSING, damaged)


def test_packing_loses_nothing_wherever_it_is_interrupted(tmp_path, monkeypatch):
    fill(make_store(tmp_path / "whole"))
    expected, write = open_counts(tmp_path / "whole").load(), Folder.write
    for steps in range(1, 100):
        folder = shutil.copytree(tmp_path / "whole", tmp_path / str(steps))
        allowance = iter(range(steps))

        def failing(*arguments, allowance=allowance, **options):
            if next(allowance, None) is None:
                raise RunError("disk full")
            write(*arguments, **options)

        with monkeypatch.context() as patch:
            patch.setattr(Folder, "write", failing)
            try:
                before, after = pack_store(folder)
                break
            except RunError:
                xr.testing.assert_identical(open_counts(folder), expected)
        pack_store(folder)
        xr.testing.assert_identical(open_counts(folder), expected)
    assert steps > 10
    assert before - after == 5 * (2 + 3 * 4) - 6


def test_damaged_metadata_is_rebuilt_from_the_manifest(tmp_path):
    store = make_store(tmp_path)
    whole = contents(tmp_path)
    (tmp_path / "counts.zarr/dr/zarr.json").write_bytes(b"")
    (tmp_path / "counts.zarr/mock/c.0").unlink()
    store.save_manifest()
    assert contents(tmp_path) == whole


def test_a_later_format_is_refused(tmp_path):
    make_store(tmp_path)
    path = tmp_path / "counts.zarr/zarr.json"
    metadata = json.loads(path.read_text())
    metadata["attributes"]["format_version"] += 1
    path.write_text(json.dumps(metadata))
    with pytest.raises(InputError, match="Upgrade covflow"):
        open_counts(tmp_path)


def test_a_worker_will_not_write_into_a_replaced_store(tmp_path):
    store = make_store(tmp_path)
    writer = store.writer()
    writer.check_identity()
    store.manifest.settings["seed"] = 2
    store.save_manifest()
    with pytest.raises(RunError, match="replaced"):
        writer.check_identity()


@pytest.mark.parametrize(("age", "is_held"), [(0, True), (leases.EXPIRY_SECONDS + 1, False)])
def test_a_lease_from_another_machine_holds_until_it_expires(tmp_path, age, is_held):
    with leases.lease(Folder(tmp_path)):
        owner = json.loads(next(tmp_path.glob("*.lease")).read_text())
    assert leases.holder(Folder(tmp_path)) is None
    owner |= {"host": "node17", "renewed": owner["renewed"] - age}
    (tmp_path / "other.lease").write_text(json.dumps(owner))
    assert (leases.holder(Folder(tmp_path)) is not None) == is_held
