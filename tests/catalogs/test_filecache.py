import time
from concurrent.futures import ThreadPoolExecutor

import fsspec
import pytest

from covflow import InputError
from covflow.catalogs.filecache import once_per_file
from covflow.files import open_binary


@pytest.mark.parametrize("scheme", ["", "memory://"])
def test_a_file_is_read_once_until_it_is_rewritten(tmp_path, scheme):
    path = f"{scheme}{tmp_path}/table.txt"
    reads = []

    @once_per_file
    def load(path):
        with open_binary(path) as stream:
            time.sleep(0.01)  # long enough for the other threads to arrive
            reads.append(stream.read())
        return reads[-1]

    with pytest.raises(InputError, match="no such file"):
        load(path)
    for content in (b"old", b"new"):
        with fsspec.open(path, "wb") as stream:
            stream.write(content)
        with ThreadPoolExecutor(4) as pool:
            assert set(pool.map(load, [path] * 8)) == {content}
    assert reads == [b"old", b"new"]
