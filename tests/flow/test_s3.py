"""Inputs and the store on S3, played by moto on loopback."""

import socket
import urllib.request

import fsspec
import numpy as np
import pytest
import xarray as xr

import covflow
from covflow import InputError, RunError
from covflow.analysis.outcome import reduce_folder
from covflow.store.counts import CountStore
from covflow.store.folder import Folder
from covflow.store.lease import holder, lease
from covflow.store.runs import Run, Status, pack_store
from tests.workflows import contents, from_files, write_points, write_workflow

pytest.importorskip("s3fs")
OUTPUT = "s3://survey/runs/work"


@pytest.fixture
def use_endpoint(monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")

    def use(port):
        options = {"endpoint_url": f"http://127.0.0.1:{port}", "key": "test", "secret": "test"}
        once = {"retries": {"total_max_attempts": 1}}
        monkeypatch.setitem(fsspec.config.conf, "s3", options | {"config_kwargs": once})
        return options["endpoint_url"]

    return use


@pytest.fixture(scope="module")
def port():
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield server.get_host_and_port()[1]
    server.stop()


@pytest.fixture
def s3(use_endpoint, port):
    endpoint = use_endpoint(port)
    urllib.request.urlopen(urllib.request.Request(f"{endpoint}/survey", method="PUT")).close()
    yield fsspec.filesystem("s3", use_listings_cache=False)
    urllib.request.urlopen(f"{endpoint}/moto-api/reset", b"").close()


def test_the_life_of_a_run(tmp_path, run, s3):
    def add(name, size, seed):
        write_points(tmp_path / name, size, seed)
        s3.pipe_file(f"survey/{name}", (tmp_path / name).read_bytes())

    def workflow(name, prefix, subsets):
        randoms = {"files": f"{prefix}randoms.fits", "subsets": subsets}
        return write_workflow(
            tmp_path, name=name, mocks=from_files(f"{prefix}m*.fits"), randoms=randoms
        )

    def status():
        whole = Run.open(OUTPUT)
        found = Status.of_run(whole, whole.progress(verify=True))
        return found.done, found.missing, found.damaged

    def chunks():
        paths = [path for path in s3.find(root) if path != f"{root}/zarr.json"]
        return {path.removeprefix(f"{root}/"): s3.cat_file(path) for path in paths}

    root = "survey/runs/work/counts.zarr"
    for number in range(3):
        add(f"m{number}.fits", 300, number)
    add("randoms.fits", 2000, 9)
    remote = workflow("remote", "s3://survey/", 2)
    assert run(remote, OUTPUT).is_complete
    local = contents(f"{run(workflow('local', '', 2)).folder}/counts.zarr")
    del local["zarr.json"]  # it records the paths
    assert chunks() == local

    s3.rm_file(f"{root}/dd/c.0.0.0")
    s3.pipe_file(f"{root}/rr/c.1.1.0.0", local["rr/c.1.1.0.0"][::-1])
    assert status() == (7, 1, 1)
    assert run(remote, OUTPUT).is_complete
    assert chunks() == local

    before, after = pack_store(OUTPUT)
    assert before - after == 3 * (1 + 2 + 2 * 4) - 7
    add("m3.fits", 300, 3)
    assert run(workflow("remote", "s3://survey/", 3), OUTPUT).is_complete
    assert status() == (16, 0, 0)
    expected = run(workflow("local", "", 3))
    counts = covflow.open_counts(expected.folder)
    xr.testing.assert_identical(covflow.open_counts(OUTPUT), counts)
    np.testing.assert_array_equal(xr.open_zarr(f"s3://{root}", consolidated=False).rr, counts.rr)
    np.testing.assert_array_equal(covflow.open_covariance(OUTPUT).cov, expected.covariance.cov)

    reduce_folder(OUTPUT, choices={"m": 7})
    assert covflow.open_covariance(OUTPUT).attrs["m"] == 7
    add("m1.fits", 300, 11)
    with pytest.raises(InputError, match=r"have changed.*m1"):
        run(remote, OUTPUT)


def test_one_writer_at_a_time_whatever_the_folder_is_called(s3):
    folder = Folder("s3://survey/run [1]")
    with lease(folder), pytest.raises(InputError, match="is in use"), lease(folder):
        pass
    assert holder(folder) is None
    assert not s3.find("survey")


def test_keys_that_a_bulk_delete_leaves_are_an_error(s3, monkeypatch):
    from moto.s3.models import S3Backend

    def keep_one(backend, bucket, objects, *rest, **options):
        allowed = [each for each in objects if not each["Key"].endswith("/b")]
        return delete(backend, bucket, allowed, *rest, **options)[0], ["run/b"]

    folder, delete = Folder("s3://survey/run"), S3Backend.delete_objects
    for name in "abcd":
        folder.write(name, b"old counts")
    monkeypatch.setattr(S3Backend, "delete_objects", keep_one)
    with pytest.raises(RunError, match=r"cannot remove files from s3://survey/run: .* kept b\."):
        folder.remove(["a", "b", "c"])
    assert [name for name, _ in folder.files()] == ["b", "d"]


def test_a_missing_bucket_is_named_and_not_made(tmp_path, run, s3):
    with pytest.raises(RunError, match=r"s3://absent/work: .*bucket does not exist"):
        run(write_workflow(tmp_path), "s3://absent/work")
    with pytest.raises(InputError, match=r"s3://absent/m\*\.fits|bucket does not exist"):
        run(write_workflow(tmp_path, mocks=from_files("s3://absent/m*.fits")))
    assert not s3.exists("absent")


def test_an_unreachable_endpoint_is_named(tmp_path, run, use_endpoint, monkeypatch):
    monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)
    with socket.socket() as unanswered:  # bound and not listening, so connections are refused
        unanswered.bind(("127.0.0.1", 0))
        endpoint = use_endpoint(unanswered.getsockname()[1])
        with pytest.raises(RunError, match=f"cannot read {OUTPUT}.*{endpoint}"):
            run(write_workflow(tmp_path), OUTPUT)
        with pytest.raises(RunError, match=f"cannot read {OUTPUT}.*{endpoint}"):
            CountStore.open(OUTPUT)
        with pytest.raises(InputError, match=f"cannot reach the input files: .*{endpoint}"):
            run(write_workflow(tmp_path, mocks=from_files("s3://survey/m*.fits")))
