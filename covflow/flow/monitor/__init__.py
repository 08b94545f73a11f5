"""Following a run in progress: the terminal display and the Dask dashboard."""
