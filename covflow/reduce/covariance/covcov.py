"""The covariance of a covariance estimate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from covflow.errors import InputError, suggest
from covflow.reduce.covariance.methods import noise_of
from covflow.reduce.covariance.wishart import matrix, require_square
from covflow.reduce.labels import bin_coords

_LARGEST_BLOCK = 50_000_000  # elements; with its temporaries about 1.6 GB
_BLOCK_DIMS = ("bin", "bin2", "bin3", "bin4")


def covcov(
    cov: xr.Dataset,
    *,
    of: Literal["diagonal", "elements"] = "diagonal",
    block: Sequence[ArrayLike | slice] | None = None,
) -> xr.DataArray:
    """The covariance of the elements of a sample, LC or patch covariance, for Gaussian ξ.

        cov(C_ij, C_kl) = [D_ik D_jl + D_il D_jk + c² (B_ik B_jl + B_il B_jk) / (K − 1)] / (N − 1)

    with D = A + B / (K M_a) and c = 1 / (K M_a) − 1 / M; a sample covariance has D = C and c = 0.
    This follows Eqs. 31 and 38 of Keihänen et al. 2022, but see docs/methods/methods.md.
    The estimates stand in for the true matrices. N counts mocks, and not their observations,
    which lower only the noise of the part that varies among them. A covariance from patches has
    its measured degrees of freedom in place of N − 1, and the measured noise of each variance.

    Parameters
    ----------
    cov
        The estimate.
    of
        "diagonal" gives cov(C_ii, C_kk), and "elements" gives var(C_ij), both as (bin, bin2).
    block
        (i, j, k, l), each a position, a slice, a list or a mask, gives that part of the four-index
        object instead, as (bin, bin2, bin3, bin4).

    Examples
    --------
    >>> cov = xr.Dataset(
    ...     {"cov": (("bin", "bin2"), [[2.0, 1.0], [1.0, 3.0]])},
    ...     attrs={"method": "sample", "n_mocks": 101},
    ... )
    >>> covcov(cov).values.tolist()
    [[0.08, 0.02], [0.02, 0.18]]
    >>> covcov(cov, block=(0, 1, 0, 1)).item()
    0.07
    """
    estimate = noise_of(cov)
    if of not in ("diagonal", "elements"):
        raise InputError(f"covcov has no of={of!r}. {suggest(str(of), ['diagonal', 'elements'])}")
    if block is not None:
        if of != "diagonal":
            raise InputError("Give covcov either of= or block=, not both.")
        return _block(cov, block)
    if of == "elements":
        require_square(cov)
        values = estimate.element_variance()
    else:
        values = estimate.diagonal_covariance()
    if "noise_gain" in cov and values.shape[0] == values.shape[1]:
        values = values * np.outer(cov["noise_gain"], cov["noise_gain"])
    return xr.DataArray(values, cov["cov"].coords, ("bin", "bin2"), "covcov", dict(cov.attrs))


def _block(cov: xr.Dataset, block: Sequence[ArrayLike | slice]) -> xr.DataArray:
    require_square(cov)
    chosen = _positions(block, len(matrix(cov)))
    count = math.prod(positions.size for positions in chosen)
    if count > _LARGEST_BLOCK:
        shape = " × ".join(str(positions.size) for positions in chosen)
        raise InputError(
            f"A block of {shape} has {count:.3g} elements ({8e-9 * count:.3g} GB); the limit is "
            f"{_LARGEST_BLOCK:.3g}. Take it in parts, or use covcov(cov) for the diagonal and "
            'covcov(cov, of="elements") for the variance of each element.'
        )
    i, j, k, m = np.ix_(*(np.atleast_1d(positions) for positions in chosen))
    values = noise_of(cov).second_moment(lambda s: s[i, k] * s[j, m] + s[i, m] * s[j, k])
    if "noise_gain" in cov:
        values *= np.sqrt(math.prod(cov["noise_gain"].values[index] for index in (i, j, k, m)))
    coords = {
        f"{name}{dim.removeprefix('bin')}": (dim, labels[np.atleast_1d(positions)])
        for dim, positions in zip(_BLOCK_DIMS, chosen, strict=True)
        for name, (_, labels) in bin_coords(cov).items()
    }
    single = [dim for dim, positions in zip(_BLOCK_DIMS, chosen, strict=True) if not positions.ndim]
    return xr.DataArray(values, coords, _BLOCK_DIMS, "covcov", dict(cov.attrs)).squeeze(single)


def _positions(block: Sequence[ArrayLike | slice], n_bins: int) -> list[np.ndarray]:
    remedy = f"block takes four selections (i, j, k, l) of positions among the {n_bins} bins"
    try:
        indexers = [part if isinstance(part, slice) else np.asarray(part) for part in block]
        chosen = [np.asarray(np.arange(n_bins)[indexer]) for indexer in indexers]
    except (IndexError, TypeError) as error:
        raise InputError(f"{remedy}: {error}.") from None
    if len(chosen) != 4 or any(positions.ndim > 1 for positions in chosen):
        raise InputError(f"{remedy}, each an integer, a slice, a list or a mask.")
    return chosen
