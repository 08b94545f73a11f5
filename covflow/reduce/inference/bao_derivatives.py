"""The anisotropic BAO model of Chen et al. 2024, projected as the data are, with its derivatives.

    P(k, μ) = b² (1 + β μ²)² P_smooth(k) / (1 + (k μ σ)² / 2)²
            + b² (1 + β μ′²)² P_wiggles(k′) exp(−k′² (μ′² Σ∥² + (1 − μ′²) Σ⊥²) / 2)

Only the wiggles are dilated: k′ has the components k∥ / α∥ and k⊥ / α⊥. Each multipole or wedge of
ξ also has a broadband a0 + a1 / s + a2 / s².
"""

import functools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
import scipy
import xarray as xr
from numpy.polynomial import legendre

from covflow.catalogs.survey.power_spectrum import Spectrum, default_spectrum
from covflow.errors import InputError, Note, warn
from covflow.reduce.covariance.cell_grid import CellGrid
from covflow.reduce.covariance.wishart import whitener
from covflow.reduce.inference.least_squares import LeastSquares, Model, Parameter
from covflow.reduce.labels import bin_coords, curves, statistics_of

ELLS = np.arange(0, 9, 2)
FINGERS = 2.0  # σ, in Mpc/h
PEAK = 100.0  # Mpc/h
_BROADBAND = ("a0", "a1", "a2")  # of 1, 1 / s and 1 / s²
FEWEST_BINS = len(_BROADBAND) + 2
_LIMITS = 0.8, 1.2  # of α
_BETA = 0.35
_BEFORE, _AFTER = (9.0, 4.5), (6.0, 3.0)  # the usual Σ∥ and Σ⊥ in Mpc/h, and after reconstruction
# Of the priors on α∥, α⊥, b, β (Anderson et al. 2014), Σ∥ and Σ⊥ (DESI 2024).
_WIDTHS = math.inf, math.inf, math.inf, 0.2, 2.0, 1.0
_FAINTEST_BIAS = 0.1
_SAME_REDSHIFT = 0.04

_MU, _MU_WEIGHTS = (each[8:] for each in legendre.leggauss(16))
_TO_MULTIPOLES = _MU_WEIGHTS[:, None] * legendre.legvander(_MU, ELLS[-1])[:, ELLS] * (2 * ELLS + 1)
# The wiggles are summed over these k, which serves out to a separation where they have died away.
_WAVE_STEP, _FARTHEST = 0.008, 400.0
_WAVES = np.arange(0.5, 80) * _WAVE_STEP
_TABLE_STEP = 2e-4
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
    """A linear spectrum, as its wiggles and the ξ of the rest."""

    def __init__(self, spectrum: Spectrum) -> None:
        smooth = smooth_spectrum(spectrum)

        def wiggles(k: np.ndarray) -> np.ndarray:
            return (spectrum(k) - smooth(k)) * np.exp(-((k / 0.5) ** 6))

        # The spline smooths the corners of a coarse table, which would stall a fit.
        table = scipy.interpolate.CubicSpline(k := np.arange(1e-9, 1, 0.004), wiggles(k))
        self.wiggles = table(np.arange(0, 1, _TABLE_STEP))
        self.slopes = np.gradient(self.wiggles, _TABLE_STEP)
        # The taper, far below any scale of interest, keeps the transform from ringing.
        power = (spectrum(_K) - wiggles(_K)) * _K**1.5 * np.exp(-((_K / 50) ** 2))
        power = power[:, None] / (1 + np.outer(_K * FINGERS, _MU) ** 2 / 2) ** 2
        poles = np.array([power * _MU**n @ _TO_MULTIPOLES for n in (0, 2, 4)])
        s = _RADII[_KEPT]
        moments = [
            (-1) ** (ell // 2) * scipy.fft.fht(poles[..., row], _STEP, ell + 0.5)[:, _KEPT] * s**0.5
            for row, ell in enumerate(ELLS)
        ]
        spline = scipy.interpolate.CubicSpline(s, np.transpose(moments) / (2 * np.pi) ** 1.5)
        self.integral = spline.antiderivative()  # ∫ s² ξ_ℓ ds (s, 3, ℓ) of 1, μ² and μ⁴ times it


@functools.cache
def _waves() -> "scipy.interpolate.PPoly":
    """∫ s² ξ_ℓ ds (s, k, ℓ) for P_ℓ = 1 in one step of k."""
    s = np.arange(0, _FARTHEST + 1, 2)[:, None, None]
    measure = (-1) ** (ELLS // 2) * _WAVES[:, None] ** 2 * _WAVE_STEP / (2 * np.pi**2)
    moments = s**2 * measure * scipy.special.spherical_jn(ELLS, s * _WAVES[:, None])
    return scipy.interpolate.CubicSpline(s.ravel(), moments).antiderivative()


def _names(resolves_mu: bool) -> list[str]:
    alphas = ["alpha_parallel", "alpha_perp"] if resolves_mu else ["alpha"] * 2
    return [*alphas, "b", "beta", "sigma_parallel", "sigma_perp"]


class _Statistic:
    """The model in the bins of one statistic."""

    def __init__(self, part: xr.Dataset, template: Template) -> None:
        check_bao_bins(part)
        if "component" in part.coords and "cell_weight" not in part:
            raise InputError(
                "the BAO model of amplitudes needs the result of covflow.correlation or analyse, "
                "which says how they follow from the counted bins, and not their covariance."
            )
        grid, self.template = CellGrid.of(part), template
        angles = np.column_stack([grid.mean_legendre(ell) for ell in ELLS.tolist()])

        def in_bins(integral: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
            radial = _in_shells(integral, grid.shells)
            by_ell = [
                grid.weights @ (radial[grid.shell, :, row] * angles[:, row, None])
                for row in range(len(ELLS))
            ]
            return np.transpose(by_ell, (2, 0, 1))

        self.smooth = in_bins(template.integral).sum(axis=1)  # (3, bin)
        waves = in_bins(lambda s: _waves()(s.clip(max=_FARTHEST)))
        self.from_wiggles = (_TO_MULTIPOLES @ waves).transpose(1, 0, 2)  # (μ, k, bin)
        self.broadband, self.notes = _broadband(part, grid), list[Note]()
        responses = (grid.weights @ angles)[[curve.rows[-1] for curve in curves(part)]]
        self.resolves_mu = np.linalg.matrix_rank(responses, tol=1e-6) > 1
        if not grid.shells.min() < PEAK < grid.shells.max():
            text = (
                f"The bins run from s = {grid.shells.min():g} to {grid.shells.max():g} Mpc/h and "
                f"miss the BAO peak near {PEAK:g}, so the errors of alpha mean little."
            )
            self.notes.append(Note("no-peak-in-range", text, "Widen the range."))
        self.fiducial = self._fiducial(part, grid)

    def of(self, values: np.ndarray, parameters: list[str], names: list[str]) -> np.ndarray:
        """ξ and its derivatives in all the `parameters`, of which `names` are its own six."""
        takes = np.equal.outer(parameters, names).astype(float)
        own = self._evaluate(values @ takes + _BETA * ~takes.any(axis=0))
        return scipy.linalg.block_diag(1, takes) @ own

    def _evaluate(self, values: np.ndarray) -> np.ndarray:
        """ξ and its derivatives (fit, 7, bin), from α∥, α⊥, b, β, Σ∥ and Σ⊥ (fit, 6)."""
        parallel, perp, b, beta, along, across = values.T[..., None]
        # For each μ, the squared components of k′ / k.
        x, y = _MU**2 / parallel**2, (1 - _MU**2) / perp**2
        mu2, stretch, spread = x / (x + y), np.sqrt(x + y), x * along**2 + y * across**2
        place = stretch.T[..., None] * (_WAVES / _TABLE_STEP)
        below = place.astype(int)
        wiggles, slopes = (
            table[below] + np.diff(table)[below] * (place - below)
            for table in (self.template.wiggles, self.template.slopes)
        )
        damping = np.exp(spread.T[..., None] * (-(_WAVES**2) / 2))
        # What each μ gives each bin, and how that changes with `stretch` and with `spread`.
        own, by_stretch, by_spread = (
            ((each * damping) @ self.from_wiggles).transpose(1, 0, 2)
            for each in (wiggles, slopes * _WAVES, wiggles * (-(_WAVES**2) / 2))
        )
        kaiser, zero = 1 + beta * mu2, np.zeros_like(x)
        turn, grow = 4 * beta * mu2 * (1 - mu2) / kaiser, 2 * mu2 / kaiser

        def summed(bins: np.ndarray, *factors: np.ndarray) -> np.ndarray:
            return (np.stack(factors, axis=1) * kaiser[:, None] ** 2) @ bins

        found = np.zeros((len(values), 7, self.smooth.shape[1]))
        found[:, [0, 1, 2, 4]] = summed(own, zero + 1, -turn / parallel, turn / perp, grow)
        found[:, 1:3] -= summed(by_stretch, x / parallel / stretch, y / perp / stretch)
        found[:, 1:3] -= 2 * summed(by_spread, x * along**2 / parallel, y * across**2 / perp)
        found[:, 5:] = 2 * summed(by_spread, x * along, y * across)
        found[:, 0] += self.smooth[0] + 2 * beta * self.smooth[1] + beta**2 * self.smooth[2]
        found[:, 4] += 2 * self.smooth[1] + 2 * beta * self.smooth[2]
        found[:, 3] = 2 * found[:, 0] / b
        return b[..., None] ** 2 * found

    def _fiducial(self, part: xr.Dataset, grid: CellGrid) -> list[Parameter]:
        """The six parameters, each starting at its fit to the mean of the mocks."""
        mean, cov, count = _moments(part)
        usual = _AFTER if "reconstructed" in part and part["reconstructed"].any() else _BEFORE
        known = np.isfinite(mean)
        try:
            whiten = whitener(cov) if count >= 10 and known.all() else None
        except np.linalg.LinAlgError:
            whiten = None
        # Only mocks with their correlations can tell how wide the peak should be.
        leeway = 1e-6 if whiten is None else 0.5
        if whiten is None:  # roughly the shot noise of a survey that can see the peak
            whiten = np.diag(known / np.sqrt(grid.weights**2 @ (1 / grid.volumes)))
        weak = [*[Parameter(1, *_LIMITS, 0.05)] * 2, Parameter(1, _FAINTEST_BIAS)]
        weak += [Parameter(_BETA, -0.9, 3, 0.3 if self.resolves_mu else 1e-6)]
        weak += [Parameter(each, width=leeway * each) for each in usual]
        best = start = np.array([each.start for each in weak])
        if all(known[curve.rows].sum() >= FEWEST_BINS for curve in curves(part)):
            names = _names(self.resolves_mu)
            parameters = dict(zip(names, weak, strict=True))
            model = Model(parameters, lambda at: self.of(at, [*parameters], names), self.broadband)
            fit = LeastSquares(model, whiten * count**0.5).fit(np.where(known, mean, 0)[None])
            best = fit["best"].sel(parameter=names).values[0]
        if best is start or best[2] <= _FAINTEST_BIAS:
            text = (
                "The mean xi shows no clustering that the BAO model can be fitted to, so the "
                "errors of alpha are those of a tracer with bias 1."
            )
            self.notes.append(
                Note("no-clustering", text, "Check the catalogues, or leave fit out.")
            )
            best = start
        # The sign of Σ means nothing, and without any damping the model has no slope in it.
        best[4:] = np.abs(best[4:]).clip(1, 2.5 * np.array(usual))
        fitted = zip(weak, best, _WIDTHS, strict=True)
        return [each._replace(start=at, width=width) for each, at, width in fitted]


class BaoModel:
    """Of all the statistics of ξ, or of results. ξ says which cells are behind each bin.

    Each statistic has its own parameters, as in "b (lrg)", but for the alphas if they are `shared`
    within a redshift bin. Where no bin resolves μ there is one `alpha`, and β is fixed.
    """

    def __init__(
        self, data: xr.Dataset, spectrum: Spectrum | None = None, *, shared: bool = False
    ) -> None:
        template, self.labels = Template(spectrum or default_spectrum()), bin_coords(data)
        parts = {suffix: (rows, _Statistic(part, template)) for suffix, rows, part in _parts(data)}
        groups = _redshift_bins(data) if shared else {suffix: [suffix] for suffix in parts}
        parameters: dict[str, Parameter] = {}
        linear, grids, self._uses = {}, [], []
        for label, members in groups.items():
            resolves_mu = any(parts[suffix][1].resolves_mu for suffix in members)
            alphas = [name + label for name in _names(resolves_mu)[:2]]
            grids.append(dict.fromkeys(alphas, np.linspace(*_LIMITS, 17)))
            starts = np.mean([parts[suffix][1].fiducial[:2] for suffix in members], axis=0)[:, 0]
            parameters |= {n: Parameter(at, *_LIMITS) for n, at in zip(alphas, starts, strict=True)}
            for suffix in members:
                rows, statistic = parts[suffix]
                names = [*alphas, *(name + suffix for name in _names(resolves_mu)[2:])]
                parameters |= dict(zip(names[2:], statistic.fiducial[2:], strict=True))
                if not statistic.resolves_mu:
                    del parameters[f"beta{suffix}"]
                for name, term in statistic.broadband.items():
                    linear[name + suffix] = np.bincount(rows, term, data.sizes["bin"])
                self._uses.append((rows, statistic, names))
        dampings = [name for _, _, names in self._uses for name in names[4:]]
        self.model = Model(parameters, self._evaluate, linear, grids, dampings, tolerance=1e-6)
        self.notes = [note for _, statistic in parts.values() for note in statistic.notes]

    def _evaluate(self, values: np.ndarray) -> np.ndarray:
        size = sum(len(rows) for rows, _, _ in self._uses)
        found = np.zeros((len(values), 1 + values.shape[1], size))
        for rows, statistic, names in self._uses:
            found[..., rows] = statistic.of(values, [*self.model.parameters], names)
        return found

    def derivatives(self) -> xr.DataArray:
        """(bin, parameter) at the fit to the mean. The damping is left out."""
        parameters = self.model.parameters
        slopes = self._evaluate(np.array([[each.start for each in parameters.values()]]))[0, 1:]
        columns = np.column_stack([*slopes, *self.model.linear.values()])
        labels = {**self.labels, "parameter": [*parameters, *self.model.linear]}
        found = xr.DataArray(columns, labels, ("bin", "parameter"))
        return found.drop_sel(parameter=self.model.uncounted)


def bao_derivatives(data: xr.Dataset, spectrum: Spectrum | None = None) -> xr.DataArray:
    model = BaoModel(data, spectrum)
    warn(*model.notes)
    return model.derivatives()


def _redshift_bins(data: xr.Dataset) -> Mapping[str, list[str]]:
    """The suffixes of the statistics of each, by the suffix of its alphas.

    Effective redshifts decide where they are known, and else the endings z1, z2 of the names.
    """
    redshifts = {
        suffix: part["z_eff"].values[0] if "z_eff" in part else math.nan
        for suffix, _, part in _parts(data)
    }

    def split(suffix: str) -> list[str]:
        return re.split(r"(?<=[(_])(?=z\d+\)$)|$", suffix, maxsplit=1)

    def are_alike(one: str, other: str) -> bool:
        if math.isnan(apart := abs(redshifts[one] - redshifts[other])):
            return split(one)[1] == split(other)[1]
        return apart < _SAME_REDSHIFT and split(one)[0] != split(other)[0]

    def label(group: list[str]) -> str:
        if len(group) in (1, len(redshifts)):
            return group[0] * (len(group) < len(redshifts))
        if (end := split(group[0])[1]) and group == [s for s in redshifts if split(s)[1] == end]:
            return f" ({end}"
        return f" ({' + '.join(suffix[2:-1] for suffix in group)})"

    groups: list[list[str]] = []
    for suffix in redshifts:
        if group := next((g for g in groups if all(are_alike(suffix, s) for s in g)), None):
            group.append(suffix)
        else:
            groups.append([suffix])
    return {label(group): group for group in groups}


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
    """The means (shell, ...) of some functions f, from ∫ s² f ds."""
    return (3 * (integral(shells[:, 1]) - integral(shells[:, 0])).T / np.diff(shells**3).T).T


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


def _moments(part: xr.Dataset) -> tuple[np.ndarray, np.ndarray, int]:
    """The mean of the mocks, their covariance and their number."""
    if "cov" in part:
        return part["mean"].values, part["cov"].values, part.attrs.get("n_mocks", 1)
    rows = part["xi"].transpose("mock", "bin").values
    # With fewer mocks its inverse is all noise, and a matrix of zeros has none.
    cov = np.cov(rows.T, ddof=0) * (len(rows) > 2 * rows.shape[1])
    return rows.mean(axis=0), cov, len(rows)
