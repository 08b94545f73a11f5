"""The formats, and the first bytes by which each is known."""

from typing import NamedTuple


class Format(NamedTuple):
    signature: bytes  # a pattern for the start of the file
    reader: str  # "module.callable", imported when such a file is met


# The first to match is taken. Names say little: PINOCCHIO calls text and binary alike .out.
FORMATS = {
    "fits": Format(rb"SIMPLE  =", "fits.FitsTable"),
    "hdf5": Format(rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n", "hdf5.Hdf5Table"),
    "parquet": Format(rb"PAR1", "parquet.ParquetTable"),
    "npy": Format(rb"\x93NUMPY", "arrays.NpyTable"),
    "npz": Format(rb"PK(\x03\x04|\x05\x06)", "arrays.NpzTable"),
    "ecsv": Format(rb"(\xef\xbb\xbf)?# %ECSV", "ecsv.open_ecsv"),
    "pinocchio": Format(
        rb"# Group catalog |\x08\0\0\0.{8}\x08\0\0\0|\x04\0\0\0.{4}\x04\0\0\0"
        rb"|8\0\0\0.{56}8\0\0\0|h\0\0\0.{104}h\0\0\0",
        "pinocchio.open_pinocchio",
    ),
    "text": Format(rb"", "text.TextTable"),
}
