"""Reproductions of published results. Run one with `python -m validation.NAME`."""
