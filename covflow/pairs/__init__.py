"""Bins, the spatial tree, the numba kernel and `count_pairs`."""
