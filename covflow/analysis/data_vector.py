"""The statistics of a run as one data vector, whether they are pair counts or tables of ξ."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from covflow.analysis.boxes import density_sources, measure_density
from covflow.errors import InputError, Note, listening, listing, warn
from covflow.pairs.bins import SEPARATIONS
from covflow.reduce.continuous.basis_bins import bin_basis
from covflow.reduce.correlation import check_amplitude_choices, measure_xi
from covflow.reduce.data_vector import join_statistics
from covflow.reduce.xi.blocks import run_here
from covflow.reduce.xi.estimators import LANDY_SZALAY, Estimator, linear_divisor
from covflow.reduce.xi.measurement import check_estimator, why_no_b
from covflow.reduce.xi.projections import Layout, lay_out
from covflow.reduce.xi.randoms import triplet_ratio
from covflow.reduce.xi.rebinning import EDGE_TOLERANCE, stored_edges
from covflow.workflow.reduce_settings import Projection

Statistics = Mapping[str, tuple[xr.Dataset, Projection]]  # of counts, or of ξ
Noted = tuple[xr.Dataset, list[Note]]

_NOT_OF_THE_BINS = ("estimator", "poisson_errors", "remove_bias")
_CUTS = ("ells", *SEPARATIONS)
ONE_BIN = xr.Dataset({"xi": (("mock", "bin"), np.empty((0, 1)))})  # the labels of a density


@dataclass(frozen=True)
class Counted:
    """A statistic that is made of pair counts."""

    data: xr.Dataset
    projection: Projection
    edges: Mapping[str, np.ndarray]
    triplets: xr.Dataset | None = None

    def labels(self) -> xr.Dataset:
        """The bins, as ξ of no mock. Refuses what the counts cannot serve, and reads none."""
        if self._is_amplitudes:
            return _labelled(self._amplitude_labels())
        layout, _ = self._layout, self._estimator
        if self.triplets is not None:
            triplet_ratio(self.triplets, layout, tuple(self.edges))
        return _labelled(layout.coordinates)

    def warn_if_singular(self) -> None:
        weights = None if self._is_amplitudes else self._layout.weights
        if weights is not None and np.linalg.matrix_rank(weights, tol=1e-9) < weights.shape[1]:
            text = (
                f"{len(weights)} mu bins cannot tell {weights.shape[1]} multipoles apart, so their "
                "covariance is singular with any number of mocks."
            )
            warn(Note("too-few-mu-bins", text, "Use more mu bins or fewer ells."))

    def _amplitude_labels(self) -> Mapping[str, np.ndarray]:
        choices = self.projection.choices({})
        check_amplitude_choices(choices | {"triplets": self.triplets})
        linear_divisor(self._estimator)
        if "component" not in self.data.dims:
            edges = choices.get("s", choices.get("theta"))
            return bin_basis(choices["basis"], self.edges, edges).coordinates
        if fixed := [key for key in choices if key != "estimator"]:
            raise InputError(
                f"the counts are summed over [basis] pair by pair, so {listing(fixed)} cannot be "
                "chosen in the reduction. Leave that out."
            )
        return {"component": np.arange(self.data.sizes["component"])}

    def measure(self, *, for_lc: bool = False, jackknife: bool = True) -> Noted:
        predict_b, notes = for_lc and self._can_predict_b, []
        triplets = self.triplets if predict_b or self.projection.remove_bias else None
        if self.triplets is not triplets:
            text = "triplets were not used: they serve remove_bias, and the predicted B of LC."
            notes.append(Note("unused-triplets", text))
        choices = self.projection.choices(self.edges)
        choices["jackknife"] = jackknife
        with listening(notes.append):
            return measure_xi(self.data, **choices, predict_b=predict_b, triplets=triplets), notes

    @property
    def _is_amplitudes(self) -> bool:
        return self.projection.basis is not None or "component" in self.data.dims

    @property
    def _layout(self) -> Layout:
        choices = self.projection.choices(self.edges)
        binning = {key: value for key, value in choices.items() if key not in _NOT_OF_THE_BINS}
        return lay_out(self.edges, **binning)

    @property
    def _estimator(self) -> Estimator:
        return check_estimator(
            self.data,
            self.projection.estimator or LANDY_SZALAY,
            self.projection.poisson_errors,
            self.projection.remove_bias,
            has_triplets=self.triplets is not None,
        )

    @property
    def _can_predict_b(self) -> bool:
        # Counts that do not say whether they are weighted were not made by a run.
        if "weighted" not in self.data.attrs or self._is_amplitudes:
            return False
        has_triplets = self.triplets is not None
        return not why_no_b(self.data, self._estimator, self._layout, has_triplets=has_triplets)


@dataclass(frozen=True)
class Tabulated:
    """A statistic that is ξ already, so that its bins can be chosen but not merged."""

    data: xr.Dataset
    projection: Projection

    def labels(self) -> xr.Dataset:
        table = cut_table(self.data, self.projection)
        return table[["xi"]].isel(mock=[]).drop_vars(["mock", "parent"], errors="ignore")

    def measure(self, *, for_lc: bool = False, jackknife: bool = True) -> Noted:
        return cut_table(self.data, self.projection).compute(scheduler=run_here), []


class DataVector:
    """All the statistics of a reduction, end to end."""

    def __init__(
        self, statistics: Statistics, triplets: xr.Dataset | None = None, *, density: bool = False
    ) -> None:
        attrs = {name: data.attrs if "dd" in data else {} for name, (data, _) in statistics.items()}
        tracers = {name: tuple(each.get("tracers", ())) for name, each in attrs.items()}
        in_box = all("box_volume" in each for each in attrs.values())
        self.densities = density_sources(tracers, in_box=in_box) if density else {}
        if triplets is not None and len(statistics) > 1:
            raise InputError(
                f"triplets describe one statistic, and there are {listing(statistics)}. "
                "Reduce one at a time, with --statistic."
            )
        self.parts: dict[str, Counted | Tabulated] = {}
        for name, (data, projection) in statistics.items():
            if "xi" not in data:
                edges = {} if "component" in data.dims else stored_edges(data)
                self.parts[name] = Counted(data, projection, edges, triplets)
            elif triplets is None:
                self.parts[name] = Tabulated(data, projection)
            else:
                raise InputError(
                    f"statistic {name!r} is a table of xi, and triplets can only be applied to "
                    "pair counts. Leave that out."
                )

    @property
    def can_rebin(self) -> bool:
        return all(isinstance(part, Counted) for part in self.parts.values())

    def labels(self) -> xr.Dataset:
        parts = {name: part.labels() for name, part in self.parts.items()}
        for part in self.parts.values():
            if isinstance(part, Counted):
                part.warn_if_singular()
        return join(parts | dict.fromkeys(self.densities, ONE_BIN))

    def measure(self, *, for_lc: bool, jackknife: bool) -> tuple[dict[str, xr.Dataset], list[Note]]:
        measured, notes, jackknife = {}, [], jackknife and not self.densities
        for name, part in self.parts.items():
            measured[name], own = part.measure(for_lc=for_lc, jackknife=jackknife)
            # The diagnosis names the empty bins, for all the statistics together.
            own = [note for note in own if note.code not in ("undefined-xi", "undefined-subset")]
            notes += [note.about(name) for note in own] if len(self.parts) > 1 else own
        counts = {name: part.data for name, part in self.parts.items()}
        return measured | self._densities(counts, measured), notes

    def _densities(
        self, counts: Mapping[str, xr.Dataset], measured: Mapping[str, xr.Dataset]
    ) -> dict[str, xr.Dataset]:
        known = {name: source for name, source in self.densities.items() if source in measured}
        return {name: measure_density(counts[each], measured[each]) for name, each in known.items()}

    def measure_observed(self, observed: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
        """ξ of the real catalogue, for each statistic that has its counts."""
        measured = {}
        for name, part in self.parts.items():
            if name not in observed:
                continue
            triplets = getattr(part, "triplets", None) if part.projection.remove_bias else None
            vector = DataVector({name: (observed[name], part.projection)}, triplets)
            try:
                measured[name], own = vector.parts[name].measure()
            except InputError as error:
                own = [Note("no-observed-xi", f"it has no xi, since {error}")]
            subject = f"Observed catalogue{f', {name}' * (len(self.parts) > 1)}"
            # Only LC looks at single subsets.
            warn(*(note.about(subject) for note in own if note.code != "undefined-subset"))
        return measured | self._densities(observed, measured)


def _labelled(coordinates: Mapping[str, np.ndarray]) -> xr.Dataset:
    """The bins as ξ of no mock, which is enough to join and to check them."""
    labels = {name: ("bin", values) for name, values in coordinates.items()}
    size = len(next(iter(coordinates.values())))
    return xr.Dataset({"xi": (("mock", "bin"), np.empty((0, size)))}, labels)


def join(parts: Mapping[str, xr.Dataset]) -> xr.Dataset:
    return join_statistics(parts) if len(parts) > 1 else next(iter(parts.values()))


def with_observed(cov: xr.Dataset, observed: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """`cov` with the `observed` ξ in its bins; NaN for a statistic that has none."""
    cov = cov.copy()
    for name, xi in observed.items():
        rows = cov["statistic"].values == name if "statistic" in cov.coords else slice(None)
        for source, target in (("xi", "observed"), ("poisson_error", "observed_poisson_error")):
            if source in xi:
                values = cov[target].values if target in cov else np.full(cov.sizes["bin"], np.nan)
                values[rows] = xi[source].values[0]
                cov[target] = "bin", values
        if "m_a" in xi.attrs:
            cov.attrs["observed_m"] = xi.sizes.get("subset", 1) * xi.attrs["m_a"]
    return cov


def cut_table(table: xr.Dataset, projection: Projection) -> xr.Dataset:
    """The bins of `table` in the multipoles and the range of separations that are asked for.

    >>> table = xr.Dataset({"xi": (("mock", "bin"), [[1, 2, 3]])}, {"s": ("bin", [5, 15, 25])})
    >>> cut_table(table, Projection(s=[10, 30]))["s"].values.tolist()
    [15, 25]
    """
    choices = projection.choices({})
    if others := [key for key in choices if key not in _CUTS]:
        raise InputError(
            f"this is a table of xi, and {listing(others)} can only be applied to pair counts. "
            "Leave that out."
        )
    for key, wanted in choices.items():
        label = "ell" if key == "ells" else key
        if label in table.coords:
            rows = _of_ells(table, wanted) if key == "ells" else _within(table, key, wanted)
            table = table.isel(bin=rows)
        elif len(wanted):
            raise InputError(
                f"the bins of this table of xi have no {label}, so {key} cannot choose among "
                "them. Leave it out, or import the table with that label."
            )
    return table


def _of_ells(table: xr.Dataset, ells: Sequence[int]) -> np.ndarray:
    own = table["ell"].values
    if not ells or len(set(ells)) < len(ells) or not set(ells) <= set(own):
        raise InputError(
            f"ells must be among the multipoles of the table, {listing(dict.fromkeys(own))}, "
            f"each once, and not {list(ells)}."
        )
    return np.concatenate([np.flatnonzero(own == ell) for ell in ells])


def _within(table: xr.Dataset, axis: str, edges: Sequence[float]) -> np.ndarray:
    """Two edges are the ends of a range. More must be those of the table's own bins."""
    centres, wanted = table[axis].values, np.array(edges)
    rows = np.flatnonzero((wanted[0] <= centres) & (centres <= wanted[-1]))
    if not len(rows):
        raise InputError(
            f"the table has no bin with {axis} from {wanted[0]:g} to {wanted[-1]:g}. Its "
            f"separations run from {centres.min():g} to {centres.max():g}."
        )
    if f"{axis}_low" in table.coords:
        low, high = (table[f"{axis}_{end}"].values for end in ("low", "high"))
        own = np.union1d(low, high)
        distances = np.abs(wanted[:, None] - own)
        if (off := distances.min(axis=1) > EDGE_TOLERANCE * (high - low).min()).any():
            nearest = own[distances[off.argmax()].argmin()]
            raise InputError(
                f"{axis} edge {wanted[off.argmax()]:.10g} is not an edge of the table. The nearest "
                f"is {nearest:.10g}."
            )
    in_each_bin = np.histogram(np.unique(centres[rows]), wanted)[0]
    if len(wanted) > 2 and (in_each_bin != 1).any():
        raise InputError(
            f"a table of xi can be cut but not rebinned, and these {axis} edges are not those of "
            f"its bins. Give the two ends, as --{axis} {wanted[0]:g},{wanted[-1]:g}, or import the "
            "pair counts."
        )
    return rows
