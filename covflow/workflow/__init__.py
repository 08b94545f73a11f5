"""The workflow file: its keys, their checks, and the input files that it names."""
