"""The cache of compiled kernels, when its files or its disk misbehave."""

import errno
import fcntl
import threading

import numba
import pytest
from numba.core import caching

from covflow import jit
from tests.notes import warns


def double(number):
    return 2 * number


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit, "_noted", set())
    return tmp_path


def is_loaded(variant=""):
    """Run the kernel as a new process would, and say whether it came from the disk."""
    kernel = jit.jit(double, variant)
    assert kernel(21) == 42
    return bool(kernel.stats.cache_hits)


def with_zeros_in_its_code(content):
    start = content.index(b"ELF") + 100
    return content[:start] + bytes(500) + content[start + 500 :]


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", lambda content: b""),
        ("nbi", lambda content: content[:40]),
        ("nbc", lambda content: b""),
        ("nbc", lambda content: content[::-1]),
        ("nbc", with_zeros_in_its_code),
    ],
)
def test_a_damaged_cache_is_mended_with_one_note(cache, suffix, damage):
    assert [is_loaded("a"), is_loaded("b"), is_loaded("a")] == [False, False, True]
    for path in cache.rglob(f"*.{suffix}"):
        path.write_bytes(damage(path.read_bytes()))
    with warns("kernel-cache-damaged", naming=str(cache)) as notes:
        assert [is_loaded("a"), is_loaded("b")] == [False, False]
    assert len(notes) == 1
    assert is_loaded("a")


@pytest.mark.usefixtures("cache")
@pytest.mark.parametrize(
    ("owner", "name"),
    [(caching.IndexDataCacheFile, "_open_for_write"), (caching.tempfile, "TemporaryFile")],
)
def test_a_disk_over_quota_costs_one_note(monkeypatch, owner, name):
    def refuse(*_, **__):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(owner, name, refuse)
    with warns("kernel-cache-unkept", naming="NUMBA_CACHE_DIR") as notes:
        assert [is_loaded(), is_loaded()] == [False, False]
    assert len(notes) == 1


def test_a_kernel_that_another_is_compiling_is_waited_for(cache, monkeypatch):
    is_loaded()
    (lock,), (index,) = cache.rglob("*.lock"), cache.rglob("*.nbi")
    hidden = index.rename(index.with_suffix(".hidden"))
    with lock.open("ab") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        threading.Timer(0.3, lambda: (hidden.rename(index), held.close())).start()
        assert is_loaded()

    index.unlink()
    monkeypatch.setattr(jit, "_LONGEST_WAIT", 0.1)
    with lock.open("ab") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert not is_loaded()


@pytest.mark.usefixtures("cache")
def test_a_file_system_without_locks_still_keeps_kernels(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    assert [is_loaded(), is_loaded()] == [False, True]
