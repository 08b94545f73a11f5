"""The anisotropic BAO model, projected as the data are, and its derivatives."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import scipy
import xarray as xr
from numpy.polynomial import Legendre, legendre

from covflow.catalogs.survey.power_spectrum import Spectrum, default_spectrum
from covflow.errors import InputError, Note, warn
from covflow.reduce.covariance.cell_grid import CellGrid
from covflow.reduce.labels import bin_coords, curves, statistics_of

ELLS = np.arange(0, 9, 2)
FINGERS = 2.0  # σ, in Mpc/h
DAMPING_RATIO = 2.0  # Σ∥ / Σ⊥, which is 1 + f before reconstruction

_K = np.geomspace(1e-5, 1e3, 4096)
_STEP = np.log(_K[1] / _K[0])
_RADII = 1 / _K[::-1]
_KEPT = (_RADII > 0.01) & (_RADII < 5000)
_SMOOTHING = 0.25 * np.log(10)  # in ln k (Vlah et al. 2016)


def smooth_spectrum(spectrum: Spectrum) -> Spectrum:
    """`spectrum` without its wiggles: its ratio to a smooth shape, filtered in ln k."""
    # The shape is that of Eisenstein & Hu 1998, Eqs. 28 to 31, for the built-in cosmology.
    q = _K * 1.019 / (0.2099 * (0.8227 + 0.1773 / (1 + (43.67 * _K) ** 4)))
    logarithm = np.log(2 * math.e + 1.8 * q)
    shape = _K**0.965 * (logarithm / (logarithm + (14.2 + 731 / (1 + 62.5 * q)) * q**2)) ** 2
    ratio = scipy.ndimage.gaussian_filter1d(
        np.log(spectrum(_K) / shape), _SMOOTHING / _STEP, mode="nearest"
    )
    return Spectrum(_K, shape * np.exp(ratio))


class Template:
    """P = (1 + β μ²)² [P_smooth + P_wiggles exp(−k² Σ²(μ) / 2)] / (1 + (k μ σ)² / 2)², for b = 1.

    Σ²(μ) is μ² Σ∥² + (1 − μ²) Σ⊥², and `damping` is Σ⊥.
    """

    def __init__(self, spectrum: Spectrum) -> None:
        nodes, weights = legendre.leggauss(32)
        self._mu2 = nodes[16:] ** 2
        polynomials = legendre.legvander(nodes[16:], ELLS[-1])[:, ELLS]
        self._to_multipoles = weights[16:, None] * polynomials * (2 * ELLS + 1)
        # The taper, far below any scale of interest, keeps the transform from ringing.
        self._kernel = (_K**1.5 * np.exp(-((_K / 50) ** 2)))[:, None] / (
            1 + np.outer((_K * FINGERS) ** 2, self._mu2) / 2
        ) ** 2
        self._smooth = smooth_spectrum(spectrum)(_K)[:, None]
        self._wiggles = spectrum(_K)[:, None] - self._smooth

    def moments(self, beta: float, damping: float) -> "scipy.interpolate.CubicSpline":
        """s² ξ_ℓ(s), with a column for each of `ELLS`."""
        spread = damping**2 * (1 + (DAMPING_RATIO**2 - 1) * self._mu2)
        power = self._smooth + self._wiggles * np.exp(-np.outer(_K**2, spread) / 2)
        integrands = (self._kernel * power * (1 + beta * self._mu2) ** 2) @ self._to_multipoles
        transforms = [
            (-1) ** (ell // 2) * scipy.fft.fht(integrand, _STEP, ell + 0.5)[_KEPT]
            for ell, integrand in zip(ELLS, integrands.T, strict=True)
        ]
        s = _RADII[_KEPT]
        return scipy.interpolate.CubicSpline(
            s, np.transpose(transforms) * (s**0.5 / (2 * np.pi) ** 1.5)[:, None]
        )


PEAK = 100.0  # Mpc/h
_BROADBAND = ("a0", "a1", "a2")  # of 1, 1 / s and 1 / s²
FEWEST_BINS = len(_BROADBAND) + 2
# The centres and widths of weak priors on the dilation, β and Σ⊥ of the fiducial model.
_PRIORS = np.array([[1.0, 0.35, 4.5], [0.05, 0.3, 2.0]])
_BOUNDS = ([0.8, 0.0, 0.0], [1.2, 3.0, 10.0])
_FAINTEST_BIAS = 0.1


def bao_derivatives(data: xr.Dataset, spectrum: Spectrum | None = None) -> xr.DataArray:
    """The derivatives (bin, parameter) of the BAO model in the bins of ξ, or of a covariance.

    The model is b² times `Template`, taken at s′ = s √(α∥² μ² + α⊥² (1 − μ²)) and
    μ′ = α∥ μ s / s′, plus a0 + a1 / s + a2 / s² in each multipole or wedge. The parameters are
    alpha_parallel, alpha_perp, b and beta, or alpha and b where the bins do not resolve μ. Each
    part of a joint statistic has its own, as in "alpha (lrg)".

    The fiducial b and β, and the place and width of the peak, are fitted to the mean of `data`.
    ξ is better than its covariance here, since it says which cells are behind each bin.
    """
    template = Template(spectrum or default_spectrum())
    columns: dict[str, np.ndarray] = {}
    for suffix, rows, part in _parts(data):
        for name, values in _derivatives(part, template).items():
            columns[name + suffix] = np.zeros(data.sizes["bin"])
            columns[name + suffix][rows] = values
    labels = {**bin_coords(data), "parameter": list(columns)}
    return xr.DataArray(np.column_stack(list(columns.values())), labels, ("bin", "parameter"))


def alphas_among(parameters: Iterable[object]) -> list[str]:
    """
    >>> alphas_among(["alpha_perp (lrg)", "b", "alpha"])
    ['alpha_perp (lrg)', 'alpha']
    """
    return [str(name) for name in parameters if str(name).startswith("alpha")]


def check_bao_bins(labels: xr.Dataset) -> None:
    """Refuse bins that the model cannot be fitted to, from their labels alone."""
    for suffix, _, part in _parts(labels):
        if not {"s", "s_low"} & set(part.coords):
            raise InputError(
                f'fit = "bao" needs xi in bins of s, and these bins{suffix} have no s. Leave fit '
                "out, choose another statistic, or give your own derivatives."
            )
        if "component" in part.coords and "bin_error" not in part.coords:
            raise InputError(
                'fit = "bao" cannot tell what a basis that was summed pair by pair makes of the '
                "model. Choose the basis in [reduce], or give your own derivatives."
            )
        fewest = min(len(curve.rows) for curve in curves(part))
        if fewest < FEWEST_BINS:
            raise InputError(
                f'fit = "bao" needs at least {FEWEST_BINS} bins in s, and there are {fewest}'
                f"{suffix}: it fits three broadband terms, an amplitude and a scale. Use narrower "
                "bins or a longer range, or leave fit out."
            )


def _parts(data: xr.Dataset) -> Iterator[tuple[str, np.ndarray, xr.Dataset]]:
    """The end of the names of its parameters, the rows and the data of each statistic."""
    for name, rows, part in statistics_of(data):
        yield f" ({name})" * (len(rows) < data.sizes["bin"]), rows, part


def _in_shells(integral: Callable[[np.ndarray], np.ndarray], shells: np.ndarray) -> np.ndarray:
    """The means (shell, f) of some functions f, from ∫ s² f ds."""
    return 3 * (integral(shells[:, 1]) - integral(shells[:, 0])) / np.diff(shells**3)


def _in_angles(polynomials: Iterable[Legendre], grid: CellGrid) -> np.ndarray:
    """The means (cell, polynomial) over μ."""
    return np.hstack([np.diff(each.integ()(grid.mu)) for each in polynomials]) / np.diff(grid.mu)


def _project(grid: CellGrid, radial: np.ndarray, angular: np.ndarray) -> np.ndarray:
    return grid.weights @ (radial[grid.shell] * angular).sum(axis=1)


def _broadband(part: xr.Dataset, grid: CellGrid) -> dict[str, np.ndarray]:
    powers, members = 3 - np.arange(len(_BROADBAND)), curves(part)
    terms = _in_shells(lambda s: s[:, None] ** powers / powers, grid.shells)[grid.shell]
    if "component" in part.coords:
        terms = grid.weights @ terms
    else:  # the cells of a bin share one shell
        terms = terms[abs(grid.weights).argmax(axis=1)]
    columns = {}
    for number, curve in enumerate(members):
        which = f"_ell{curve.ell}" if curve.ell is not None else f"_wedge{number}"
        within = np.isin(np.arange(len(terms)), curve.rows)
        for name, term in zip(_BROADBAND, terms.T, strict=True):
            columns[name + which * (len(members) > 1)] = term * within
    return columns


def _derivatives(part: xr.Dataset, template: Template) -> dict[str, np.ndarray]:
    check_bao_bins(part)
    if "component" in part.coords and "cell_weight" not in part:
        raise InputError(
            "the BAO model of amplitudes needs the result of covflow.correlation, which says how "
            "they follow from the counted bins, and not their covariance."
        )
    grid = CellGrid.of(part)
    if not grid.shells.min() < PEAK < grid.shells.max():
        text = (
            f"The bins run from s = {grid.shells.min():g} to {grid.shells.max():g} Mpc/h and miss "
            f"the BAO peak near {PEAK:g}, so the errors of alpha mean little."
        )
        warn(Note("no-peak-in-range", text, "Widen the range."))
    mu, polynomials = Legendre.identity(), [Legendre.basis(ell) for ell in ELLS]
    plain, broadband = _in_angles(polynomials, grid), _broadband(part, grid)

    def model(dilation: float, beta: float, damping: float) -> np.ndarray:
        integral = template.moments(beta, damping).antiderivative()
        return _project(grid, _in_shells(integral, dilation * grid.shells), plain)

    b, (dilation, beta, damping) = _fiducial(*_mean_and_error(part, grid), model, broadband)
    moments, shells = template.moments(beta, damping), dilation * grid.shells
    xi = b**2 * _in_shells(moments.antiderivative(), shells)
    slope = b**2 * _in_shells(lambda s: s[:, None] * moments(s), shells) - 3 * xi  # s ∂ξ / ∂s
    isotropic, by_b = _project(grid, slope, plain), 2 / b * _project(grid, xi, plain)
    responses = (grid.weights @ plain)[[curve.rows[-1] for curve in curves(part)]]
    if np.linalg.matrix_rank(responses, tol=1e-6) < 2:
        return {"alpha": isotropic, "b": by_b, **broadband}
    # ∂s′ / ∂α∥ = s μ², and ∂μ′ / ∂α∥ = μ (1 − μ²).
    along = _in_angles([mu**2 * each for each in polynomials], grid)
    turned = _in_angles([mu * (1 - mu**2) * each.deriv() for each in polynomials], grid)
    parallel = _project(grid, slope, along) + _project(grid, xi, turned)
    # The model is quadratic in β, so a central difference of any step is exact.
    by_beta = b**2 * (model(dilation, beta + 0.5, damping) - model(dilation, beta - 0.5, damping))
    alphas = {"alpha_parallel": parallel, "alpha_perp": isotropic - parallel}
    return {**alphas, "b": by_b, "beta": by_beta, **broadband}


def _mean_and_error(part: xr.Dataset, grid: CellGrid) -> tuple[np.ndarray, np.ndarray]:
    if "cov" in part:
        mean, count = part["mean"].values, part.attrs.get("n_mocks", 1)
        variance = np.diag(part["cov"].values)
    else:
        rows = part["xi"].transpose("mock", "bin").values
        mean, count, variance = rows.mean(axis=0), len(rows), rows.var(axis=0)
    if count < 10 or (variance <= 0).any():
        # Roughly the shot noise of a survey that can see the peak.
        variance = grid.weights**2 @ (1 / grid.volumes)
    return mean, np.sqrt(variance / count)


def _fiducial(
    mean: np.ndarray,
    error: np.ndarray,
    model: Callable[..., np.ndarray],
    broadband: dict[str, np.ndarray],
) -> tuple[float, np.ndarray]:
    """b, and the dilation, β and Σ⊥. Bins count by their variance, which needs no inverse."""
    known = np.isfinite(mean + error)
    smooth = np.linalg.qr(np.column_stack(list(broadband.values()))[known] / error[known, None]).Q

    def without_broadband(values: np.ndarray) -> np.ndarray:
        scaled = values[known] / error[known]
        return scaled - smooth @ (smooth.T @ scaled)

    target = without_broadband(mean)

    def fit(shape: np.ndarray) -> tuple[float, np.ndarray]:
        trial = without_broadband(model(*shape))
        square = max(trial @ target / (trial @ trial), 0) if trial.any() else 0
        return square**0.5, np.append(target - square * trial, (shape - _PRIORS[0]) / _PRIORS[1])

    best = scipy.optimize.least_squares(
        lambda shape: fit(shape)[1], _PRIORS[0], bounds=_BOUNDS, x_scale=_PRIORS[1], ftol=1e-4
    ).x
    if (b := fit(best)[0]) > _FAINTEST_BIAS:
        return b, best
    text = (
        "The mean xi shows no clustering that the BAO model can be fitted to, so the errors of "
        "alpha are those of a tracer with bias 1."
    )
    warn(Note("no-clustering", text, "Check the catalogues, or leave fit out."))
    return 1.0, _PRIORS[0]
