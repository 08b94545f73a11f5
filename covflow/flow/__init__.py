"""The run on Dask: its graph, its tasks, and resuming. Counting itself is in `measure`."""
