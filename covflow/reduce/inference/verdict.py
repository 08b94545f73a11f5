"""Whether a fit made with a covariance quotes honest error bars."""

from typing import NamedTuple

import xarray as xr


class Verdict(NamedTuple):
    usable: bool
    reason: str  # a sentence that begins with "Usable" or "Not usable"


def refusal(cause: str) -> Verdict:
    return Verdict(False, f"Not usable in a fit: {cause.rstrip('.')}.")


def verdict_of(results: xr.Dataset) -> Verdict:
    """The verdict that results hold, or one from their matrices if they were stored without."""
    if "usable" in results.attrs:
        return Verdict(bool(results.attrs["usable"]), str(results.attrs["verdict"]))
    if "cov" not in results:
        return refusal("one mock gives xi, and a covariance needs more mocks")
    if "precision" not in results:
        return refusal("the covariance cannot be inverted")
    if results.attrs.get("repair", "none") != "none":
        return refusal("the precision matrix was repaired, and has not been tested")
    return Verdict(True, "Usable.")
