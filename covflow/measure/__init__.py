"""From the files of one mock to its counts. It knows nothing of Dask."""
