"""The zarr store of pair counts, and the files that go in and out of it."""
