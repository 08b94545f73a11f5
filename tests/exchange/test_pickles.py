import io
import os
import pickle

import numpy as np
import pytest

from covflow.errors import InputError
from covflow.exchange.pickles import load_pickled_dictionary


class Calls:
    def __init__(self, function, *arguments):
        self.call = function, arguments

    def __reduce__(self):
        return self.call


def load(tmp_path, content):
    np.save(tmp_path / "a.npy", content, allow_pickle=True)
    return load_pickled_dictionary(str(tmp_path / "a.npy"))


def test_plain_data_comes_back(tmp_path):
    table = np.arange(6.0).reshape(2, 3)
    content = {
        "arrays": [table, table.T, table.astype(">f4"), np.array(2), np.array(["ab"]), table > 1],
        "scalars": [np.float64(1.5), np.int32(3), np.True_, np.str_("mu"), None],
        "nested": {1: {"type": np.dtype("f4")}},
    }
    np.testing.assert_equal(load(tmp_path, content), content)


@pytest.mark.parametrize("version", ["numpy.core", "numpy._core"])
def test_files_of_numpy_1_and_2(tmp_path, version):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": "|O", "fortran_order": False, "shape": ()})
    body = pickle.dumps(np.array({"a": np.ones(2)}), 3).replace(b"numpy._core", version.encode())
    (tmp_path / "a.npy").write_bytes(file.getvalue() + body)
    assert load_pickled_dictionary(str(tmp_path / "a.npy"))["a"].tolist() == [1, 1]


def test_a_hostile_pickle_is_refused_and_not_run(tmp_path):
    mark = str(tmp_path / "was run")
    for call in (Calls(os.mkdir, mark), Calls(np.savetxt, mark, [1]), Calls(open, mark, "w")):
        with pytest.raises(InputError, match="only NumPy arrays are admitted"):
            load(tmp_path, {"D1D2": np.array([call])})
    assert not os.path.exists(mark)


def test_bytes_never_become_objects(tmp_path):
    with pytest.raises(InputError, match="damaged"):
        load(tmp_path, {"a": Calls(np.ndarray, (1,), np.dtype(object), bytes(8))})


def test_shared_and_circular_lists_end_at_once(tmp_path):
    shared = [0]
    for _ in range(60):
        shared = [shared, shared]
    assert len(load(tmp_path, {"a": shared})["a"]) == 2
    shared.append(shared)
    with pytest.raises(InputError, match="damaged"):
        load(tmp_path, {"a": shared})


def test_every_truncation_is_a_message(tmp_path):
    load(tmp_path, {"a": np.ones(3)})
    whole = (tmp_path / "a.npy").read_bytes()
    for length in range(0, len(whole), 7):
        (tmp_path / "a.npy").write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"a\.npy"):
            load_pickled_dictionary(str(tmp_path / "a.npy"))
