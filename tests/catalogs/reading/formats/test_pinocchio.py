import struct

import numpy as np
import pytest

from covflow.catalogs.loading import check_file, read_catalog
from covflow.catalogs.reading.formats.parts import whole_name
from covflow.catalogs.reading.formats.table import UnreadableFile
from covflow.catalogs.source import Source

# Five halos in the columns of the text files; each value is exact in float32.
HALOS = np.arange(5 * 13).reshape(5, 13) + 1
GROUPS = [HALOS[:0], HALOS[:2], HALOS[2:]]  # as three tasks wrote them
FINAL_FIRST = [0, 1, 5, 6, 7, 8, 9, 10, 2, 3, 4, 11]


def record(data):
    marker = struct.pack("<i", len(data))
    return marker + data + marker


def pack(layout, order, halos):
    return [struct.pack(f"<{layout}", *halo[list(order)].tolist()) for halo in halos]


def counted(halos, body):
    return record(struct.pack("<i", len(halos))) + body


def new_box(layout, order, groups=GROUPS):
    data = record(struct.pack("<2i", len(groups), struct.calcsize(f"<{layout}")))
    for halos in groups:
        data += counted(halos, record(b"".join(pack(layout, order, halos))) if len(halos) else b"")
    return data


def old_box(layout):
    groups = (counted(h, b"".join(map(record, pack(layout, range(12), h)))) for h in GROUPS)
    return record(struct.pack("<2i", 3, 1)) + b"".join(groups)


def new_cone(layout, order):
    groups = (counted(h, record(b"".join(pack(layout, order, h)))) for h in GROUPS)
    return record(struct.pack("<i", struct.calcsize(f"<{layout}"))) + b"".join(groups)


def text(title, halos):
    rows = "".join(" " + " ".join(map(str, halo)) + "\n" for halo in halos)
    return f"# Group catalog {title}\n#    1) group ID\n#\n{rows}".encode()


BOXES = {
    "float": new_box("Q10fi4x", FINAL_FIRST),
    "double": new_box("Q10di4x", FINAL_FIRST),
    "light": new_box("Q10f", FINAL_FIRST[:-1]),
    "old float": old_box("Q10fi4x"),
    "old double": old_box("Q10di4x"),
    "text": text("for redshift 0", HALOS[:, :12]),
    "light text": text("for redshift 0", HALOS[:, :11]),
}
CONES = {
    "float": new_cone("Q12f", range(13)),
    "double": new_cone("Q12d", range(13)),
    "light": new_cone("Q5f4x", [0, 1, 8, 9, 10, 12]),
    "old light": new_cone("Q8f", [0, 8, 9, 10, 12, 1, 5, 6, 7]),
    "old float": b"".join(map(record, pack("Q12f", range(13), HALOS))),
    "old double": b"".join(map(record, pack("Q12d", range(13), HALOS))),
    "text": text("on the Past Light Cone", HALOS),
    "light text": text("on the Past Light Cone", HALOS[:, [0, 1, 8, 9, 10, 12]]),
}


@pytest.mark.parametrize("kind", BOXES)
def test_boxes_give_the_final_position(tmp_path, kind):
    (tmp_path / "a.out").write_bytes(BOXES[kind])
    check_file(Source(), tmp_path / "a.out")
    for keys in ({"weight": "vz"}, {"position": ["col6", "col7", "col8"], "weight": "col11"}):
        catalog = read_catalog(tmp_path / "a.out", **keys)
        np.testing.assert_array_equal(catalog.positions, HALOS[:, 5:8])
        np.testing.assert_array_equal(catalog.weights, HALOS[:, 10])


@pytest.mark.parametrize("kind", CONES)
def test_light_cones(tmp_path, kind):
    (tmp_path / "a.out").write_bytes(CONES[kind])
    catalog = read_catalog(tmp_path / "a.out", position=["phi", "theta", "obs_z"], weight="true_z")
    np.testing.assert_array_equal(catalog.positions, HALOS[:, [10, 9, 12]])
    np.testing.assert_array_equal(catalog.weights, HALOS[:, 1])


@pytest.mark.parametrize("data", [BOXES["float"], BOXES["old double"]], ids=["new", "old"])
def test_a_box_cut_anywhere_is_refused(tmp_path, data):
    for size in range(16, len(data), 4):
        (tmp_path / "a.out").write_bytes(data[:size])
        with pytest.raises(UnreadableFile, match="truncated"):
            read_catalog(tmp_path / "a.out")


@pytest.mark.parametrize(
    "write",
    [lambda h: new_box("Q10fi4x", FINAL_FIRST, [h]), lambda h: text("for redshift 0", h[:, :12])],
    ids=["binary", "text"],
)
def test_a_split_catalogue_is_read_under_its_whole_name(tmp_path, write):
    whole = str(tmp_path / "pinocchio.0.0000.r1.catalog.out")
    for number, halos in enumerate(GROUPS):
        (tmp_path / f"{whole}.{number}").write_bytes(write(halos))
    assert {whole_name(str(path)) for path in tmp_path.iterdir()} == {whole}
    np.testing.assert_array_equal(read_catalog(whole).positions, HALOS[:, 5:8])
    (tmp_path / f"{whole}.1").unlink()
    with pytest.raises(UnreadableFile, match=r"out\.1 is missing"):
        read_catalog(whole)


def test_the_published_box(reference):
    path = reference / "pinocchio/pinocchio.0.0000.example.catalog.out"
    np.testing.assert_array_equal(read_catalog(path).positions, np.loadtxt(path)[:, 5:8])


def test_the_published_light_cone_gives_its_n_of_z(reference):
    path = reference / "pinocchio/pinocchio.example.plc.out"
    keys = {"sky": ["phi", "theta", "true_z"], "cosmology": {"omega_m": 0.25}}
    for low, high, count in np.loadtxt(reference / "pinocchio/pinocchio.example.nz.out")[:, :3]:
        assert len(read_catalog(path, **keys, select=f"{low} <= true_z < {high}")) == count
    # The code places halos on the cone to a fraction of its grid spacing of 3.9 Mpc/h.
    from_angles, stored = read_catalog(path, **keys), read_catalog(path)
    radii = [np.linalg.norm(catalog.positions, axis=1) for catalog in (from_angles, stored)]
    assert np.median(np.abs(radii[0] - radii[1])) < 3.9
