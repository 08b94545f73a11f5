"""The derivatives of the anisotropic BAO model, projected as the data are."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr
from numpy.polynomial import Legendre

from covflow.catalogs.survey.power_spectrum import Spectrum, default_spectrum
from covflow.errors import InputError, warn
from covflow.reduce.inference.bao_template import ELLS, Template
from covflow.reduce.labels import Curve, bin_coords, curves
from covflow.reduce.xi.projections import legendre_weights

PEAK = 100.0  # Mpc/h
_BROADBAND = ("a0", "a1", "a2")  # of 1, 1 / s and 1 / s²
_FINE_MU = np.linspace(-1, 1, 401)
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
        if fewest < len(_BROADBAND) + 2:
            raise InputError(
                f'fit = "bao" needs at least 5 bins in s, and there are {fewest}{suffix}: it fits '
                "three broadband terms, an amplitude and a scale. Use narrower bins or a longer "
                "range, or leave fit out."
            )


def _parts(data: xr.Dataset) -> Iterator[tuple[str, np.ndarray, xr.Dataset]]:
    """Each statistic, without the labels that do not apply to it."""
    names = data["statistic"].values if "statistic" in data.coords else [""] * data.sizes["bin"]
    for name in dict.fromkeys(names):
        rows = np.flatnonzero(np.asarray(names, dtype=object) == name)
        part = data.isel(bin=rows, bin2=rows, missing_dims="ignore")
        unused = [key for key in bin_coords(part) if part[key].isnull().all()]
        yield f" ({name})" * (len(set(names)) > 1), rows, part.drop_vars(unused)


class _Cells(NamedTuple):
    """Each bin is Σ weight × the mean over an interval. All broadcast to (bin, cell)."""

    weight: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def stored(cls, part: xr.Dataset) -> "_Cells | None":
        if "cell_weight" not in part or part["cell_weight"].isnull().all():
            return None
        weight, low, high = (part[f"cell_{name}"].values for name in cls._fields)
        used = np.isfinite(weight)
        return cls(np.where(used, weight, 0), np.where(used, low, 0.5), np.where(used, high, 1))

    def of_polynomial(self, polynomial: Legendre) -> np.ndarray:
        integral = polynomial.integ()
        means = (integral(self.high) - integral(self.low)) / (self.high - self.low)
        return (self.weight * means).sum(axis=-1)

    def of_shells(self, at_high: np.ndarray, at_low: np.ndarray) -> np.ndarray:
        """From ∫ s² f ds at the two ends, with the functions f along a last axis."""
        scale = 3 * self.weight / (self.high**3 - self.low**3)
        return (scale[..., None] * (at_high - at_low)).sum(axis=1)


def _shells(part: xr.Dataset) -> _Cells:
    if "component" in part.coords:
        if (cells := _Cells.stored(part)) is None:
            raise InputError(
                "the BAO model of amplitudes needs the result of covflow.correlation, which says "
                "how they follow from the counted bins, and not their covariance."
            )
        return cells
    if "s_low" in part.coords:
        return _Cells(np.ones(1), part["s_low"].values[:, None], part["s_high"].values[:, None])
    s = part["s"].values.astype(float)
    widths = np.empty(len(s))
    for curve in curves(part):
        rising = curve.rows[np.argsort(s[curve.rows])]
        widths[rising] = np.gradient(s[rising])
    return _Cells(np.ones(1), (s - widths / 2).clip(min=0)[:, None], (s + widths / 2)[:, None])


def _angles(part: xr.Dataset, shells: _Cells) -> _Cells:
    ones = np.ones((part.sizes["bin"], 1))
    if "component" not in part.coords and (cells := _Cells.stored(part)):
        return cells
    if "ell" in part.coords:
        weight = legendre_weights(part["ell"].values.astype(int), _FINE_MU).T
        if "rp_min" in part.coords:
            across = shells.low * np.sqrt(1 - ((_FINE_MU[1:] + _FINE_MU[:-1]) / 2) ** 2)
            weight = weight * (across >= part["rp_min"].values[:, None])
        return _Cells(weight, _FINE_MU[:-1], _FINE_MU[1:])
    if "mu_low" in part.coords:
        return _Cells(ones, part["mu_low"].values[:, None], part["mu_high"].values[:, None])
    if "mu" in part.coords:
        mu = part["mu"].values[:, None]
        half = np.diff(np.unique(mu)).min(initial=1) / 2
        return _Cells(ones, mu - half, mu + half)
    return _Cells(ones, np.zeros(1), np.ones(1))


def _radial(
    moments: "scipy.interpolate.CubicSpline", shells: _Cells, dilation: float
) -> tuple[np.ndarray, np.ndarray]:
    """ξ_ℓ and s ∂ξ_ℓ / ∂s, each (bin, ell)."""
    scaled = _Cells(shells.weight, dilation * shells.low, dilation * shells.high)
    ends = [end.clip(moments.x[0], moments.x[-1]) for end in (scaled.high, scaled.low)]
    xi = scaled.of_shells(*map(moments.antiderivative(), ends))
    return xi, scaled.of_shells(*(end[..., None] * moments(end) for end in ends)) - 3 * xi


def _broadband(shells: _Cells, members: list[Curve]) -> dict[str, np.ndarray]:
    powers = 3 - np.arange(len(_BROADBAND))
    terms = shells.of_shells(
        *(end[..., None] ** powers / powers for end in (shells.high, shells.low))
    )
    columns = {}
    for number, curve in enumerate(members):
        which = f"_ell{curve.ell}" if curve.ell is not None else f"_wedge{number}"
        within = np.isin(np.arange(len(terms)), curve.rows)
        for name, term in zip(_BROADBAND, terms.T, strict=True):
            columns[name + which * (len(members) > 1)] = term * within
    return columns


def _derivatives(part: xr.Dataset, template: Template) -> dict[str, np.ndarray]:
    check_bao_bins(part)
    members, shells = curves(part), _shells(part)
    if not shells.low.min() < PEAK < shells.high.max():
        warn(
            f"The bins run from s = {shells.low.min():g} to {shells.high.max():g} Mpc/h and miss "
            f"the BAO peak near {PEAK:g}, so the errors of alpha mean little. Widen the range."
        )
    angles, mu = _angles(part, shells), Legendre.identity()
    polynomials = [Legendre.basis(ell) for ell in ELLS]
    plain, along, turned = (
        np.column_stack([angles.of_polynomial(each) for each in row])
        for row in (
            polynomials,
            [mu**2 * each for each in polynomials],
            [mu * (1 - mu**2) * each.deriv() for each in polynomials],
        )
    )
    broadband = _broadband(shells, members)
    b, (dilation, beta, damping) = _fiducial(part, template, shells, plain, broadband)

    def radial(beta: float) -> tuple[np.ndarray, np.ndarray]:
        return _radial(template.moments(beta, damping), shells, dilation)

    xi, slope = radial(beta)
    isotropic, by_b = b**2 * (slope * plain).sum(axis=1), 2 * b * (xi * plain).sum(axis=1)
    if np.linalg.matrix_rank(plain[[curve.rows[-1] for curve in members]], tol=1e-6) < 2:
        return {"alpha": isotropic, "b": by_b, **broadband}
    parallel = b**2 * (slope * along + xi * turned).sum(axis=1)
    # The model is quadratic in β, so a central difference of any step is exact.
    by_beta = b**2 * ((radial(beta + 0.5)[0] - radial(beta - 0.5)[0]) * plain).sum(axis=1)
    alphas = {"alpha_parallel": parallel, "alpha_perp": isotropic - parallel}
    return {**alphas, "b": by_b, "beta": by_beta, **broadband}


def _mean_and_error(part: xr.Dataset, shells: _Cells) -> tuple[np.ndarray, np.ndarray]:
    if "cov" in part:
        mean, count = part["mean"].values, part.attrs.get("n_mocks", 1)
        variance = np.diag(part["cov"].values)
    else:
        rows = part["xi"].transpose("mock", "bin").values
        mean, count, variance = rows.mean(axis=0), len(rows), rows.var(axis=0)
    if count < 10 or (variance <= 0).any():
        # Roughly the shot noise of a survey that can see the peak.
        variance = 0.2 * (shells.weight**2 / (shells.high**3 - shells.low**3)).sum(axis=1)
    return mean, np.sqrt(variance / count)


def _fiducial(
    part: xr.Dataset,
    template: Template,
    shells: _Cells,
    plain: np.ndarray,
    broadband: dict[str, np.ndarray],
) -> tuple[float, np.ndarray]:
    """b, and the dilation, β and Σ⊥. Bins count by their variance, which needs no inverse."""
    mean, error = _mean_and_error(part, shells)
    known = np.isfinite(mean + error)
    smooth = np.linalg.qr(np.column_stack(list(broadband.values()))[known] / error[known, None]).Q

    def without_broadband(values: np.ndarray) -> np.ndarray:
        scaled = values[known] / error[known]
        return scaled - smooth @ (smooth.T @ scaled)

    target = without_broadband(mean)

    def fit(shape: np.ndarray) -> tuple[float, np.ndarray]:
        xi, _ = _radial(template.moments(*shape[1:]), shells, shape[0])
        model = without_broadband((xi * plain).sum(axis=1))
        square = max(model @ target / (model @ model), 0) if model.any() else 0
        return square**0.5, np.append(target - square * model, (shape - _PRIORS[0]) / _PRIORS[1])

    best = scipy.optimize.least_squares(
        lambda shape: fit(shape)[1], _PRIORS[0], bounds=_BOUNDS, x_scale=_PRIORS[1], ftol=1e-4
    ).x
    if (b := fit(best)[0]) > _FAINTEST_BIAS:
        return b, best
    warn(
        "The mean xi shows no clustering that the BAO model can be fitted to, so the errors of "
        "alpha are those of a tracer with bias 1. Check the catalogues, or leave fit out."
    )
    return 1.0, _PRIORS[0]
