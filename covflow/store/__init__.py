"""A run's folder: the zarr store of pair counts, the results, and their writers and readers."""
