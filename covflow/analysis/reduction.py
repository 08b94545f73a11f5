"""From a data vector and the choices of [reduce] to the results, with their verdict and report."""

import contextlib
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from covflow.analysis.advice import advise, advise_on_randoms
from covflow.analysis.assessment import Assessment, choose_method, optional, scatter_method
from covflow.analysis.boxes import box_volume, scaled
from covflow.analysis.data_vector import (
    ONE_BIN,
    Counted,
    DataVector,
    Statistics,
    join,
    with_observed,
)
from covflow.analysis.fits import failed_observed, fit_all
from covflow.analysis.named_files import NamedFiles
from covflow.errors import InputError, Note, listening, warn
from covflow.pairs.bins import Bins
from covflow.reduce.covariance.jackknife import JACKKNIFE
from covflow.reduce.covariance.lc import LC
from covflow.reduce.covariance.method import Method, Outline
from covflow.reduce.covariance.methods import METHODS, empirical_estimate
from covflow.reduce.covariance.sample import SAMPLE
from covflow.reduce.covariance.wishart import Design
from covflow.reduce.data_vector import Parents, check_covariance_size, has_subsets, only_cut
from covflow.reduce.inference.bao_derivatives import BaoModel, check_bao_bins
from covflow.reduce.inference.verdict import judge, refusal
from covflow.reduce.labels import DENSITY, MATRIX, bin_coords, is_lc
from covflow.reduce.xi.cells import CELL_VARIABLES
from covflow.reduce.xi.diagnostics import diagnosis, identical_mocks
from covflow.reduce.xi.mock_counts import count_subsets
from covflow.report.findings import Findings, RunFacts
from covflow.report.page import render_report
from covflow.report.summary import summarise
from covflow.store.results import write_results
from covflow.store.variables import add_part, described
from covflow.workflow.reduce_settings import Projection, ReduceSettings

_MOST_WRONG = 0.1  # of an error bar, for having another M than the measurement


@dataclass(frozen=True)
class Reduction:
    dataset: xr.Dataset  # as in covariance.zarr; from one mock it has no `cov`
    lines: list[str]  # what was found, in plain words
    notes: list[Note]  # for the caller to show: none of them has been raised
    files: list[str]


def check_reduction(
    settings: ReduceSettings,
    projection: Projection,
    bins: Bins,
    subsets: int,
    *,
    m_a: float = 1.0,
    terms: Collection[str] = (),
    notes: Mapping[str, float] | None = None,
    components: int | None = None,
    mocks: int | None = None,
    has_jackknife: bool = False,
) -> int:
    """Refuse choices that counts in `bins` with K `subsets` (0 for analytic RR) cannot serve.

    `terms` and `notes` are the names and attrs that the counts will have, by default those of one
    tracer; per-pair counts have `components`.
    Returns the number of bins of the statistic; pass the sum to `check_data_vector`.
    """
    files = NamedFiles.read(settings)
    names = terms or (("dd", "dr", "rr") if subsets else ("dd", "rr"))
    counts = xr.Dataset(dict.fromkeys(names, 0), attrs=notes)
    if components:
        counts.coords["component"] = range(components)
    labels = Counted(counts, projection, bins.edges, files.triplets).labels()
    check_covariance_size(labels.sizes["bin"])
    whole = join({"xi": labels, DENSITY: ONE_BIN}) if settings.density else labels
    outline = Outline(whole, mocks, subsets, m_a, has_jackknife)
    if why := choose_method(settings, outline, files.prior).why_not(outline):
        raise InputError(why)
    if settings.fits_bao:
        check_bao_bins(labels)
    files.check_part(labels)
    return labels.sizes["bin"]


def check_data_vector(settings: ReduceSettings, bins: int) -> None:
    """Refuse what does not go with all the statistics together, `bins` in all."""
    check_covariance_size(bins)
    NamedFiles.read(settings).check_size(bins)


def reduce_run(
    folder: str | None,
    statistics: Statistics,
    settings: ReduceSettings,
    facts: RunFacts,
    *,
    observed: Mapping[str, xr.Dataset] | None = None,
    objects: Mapping[str, Any] | None = None,
) -> Reduction:
    """Reduce the counts, or the ready ξ, of each statistic and replace the results in `folder`.

    `observed` has the counts of the real catalogue, by statistic, and `objects` what stands in for
    the files of `settings`. Bad input is refused before any count is read, and leaves the earlier
    results as they were.
    """
    notes: list[Note] = []
    with listening(notes.append):
        found = _Reducer(statistics, settings, facts, observed or {}, objects).findings(notes)
    lines = summarise(found)
    unused = {"m"} - found.results.attrs.keys() - settings.model_fields_set
    results = found.results.assign_attrs(
        found.verdict.attributes(),
        warnings=list(map(str, found.notes)),
        warning_codes=[note.code for note in found.notes],
        summary=lines,
        settings=settings.model_dump_json(exclude_none=True, exclude=unused),
        **facts.sources,
    )
    if settings.n_parameters:
        results.attrs["n_parameters"] = settings.n_parameters
    results, files = described(results), []
    if folder is not None:
        chosen = settings.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        files = write_results(folder, results, render_report(found, chosen))
    return Reduction(results, lines, list(found.notes), files)


class _Reducer:
    """The steps of one reduction."""

    def __init__(
        self,
        statistics: Statistics,
        settings: ReduceSettings,
        facts: RunFacts,
        observed: Mapping[str, xr.Dataset],
        objects: Mapping[str, Any] | None,
    ) -> None:
        self.statistics, self.settings, self.facts = statistics, settings, facts
        self.files = NamedFiles.read(settings, objects)
        self.vector = DataVector(statistics, self.files.triplets, density=settings.density)
        labels = self.vector.labels()
        check_covariance_size(labels.sizes["bin"])
        self.derivatives = self.files.derivatives_on(labels)
        self.bao: BaoModel | None = None

        counted = [data for data, _ in statistics.values()]
        widest = max(counted, key=count_subsets)
        self.volumes = {}
        if settings.volume:
            self.volumes = {"box_volume": box_volume(widest), "volume": settings.volume}
        subsets, m_a = count_subsets(widest), widest.attrs.get("m_a")
        has_patches = any("patch" in data.dims for data in (*counted, *observed.values()))
        outline = Outline(labels, widest.sizes.get("mock", 1), subsets, m_a, has_patches)
        self.method: Method = choose_method(settings, outline, self.files.prior)
        self.scatter = scatter_method(settings, subsets, m_a)

        # The jackknife of many mocks is slow, and says less than their patches do.
        jackknife = not settings.needs_patches or outline.mocks == 1
        parts, notes = self.vector.measure(for_lc=self.scatter is LC, jackknife=jackknife)
        warn(*notes)
        self.has_mocks = not all(observed.get(n) is data for n, (data, _) in statistics.items())
        self.real = self.vector.measure_observed(observed) if self.has_mocks else parts
        self.xi = join(parts)
        if settings.volume:
            self.xi = scaled(self.xi, self.volumes["box_volume"] / settings.volume)
        is_patched = settings.density and settings.needs_patches
        if is_patched and len(Parents.of(only_cut(self.xi, "xi_patch"))) < 2:
            raise InputError("the patches of one catalogue cannot show how its density varies.")

    def findings(self, heard: list[Note]) -> Findings:
        """`heard` is the list that the notes of the reduction go into."""
        xi, settings, facts = self.xi, self.settings, self.facts
        results = self._results().assign_attrs(self.volumes)
        estimate = empirical_estimate(results)
        # Only LC looks at single subsets, so only there do their empty bins matter.
        uses_subsets = estimate is not None and is_lc(estimate)
        checked = xi if uses_subsets else xi.drop_vars("xi_subset", errors="ignore")
        suspects, of_bins = diagnosis(checked, estimate)
        add_part(results, suspects)
        results["xi"] = xi["xi"].variable.transpose("mock", "bin")
        self._add_fits(results)
        if "parent" in xi.coords:
            results.coords["parent"] = xi["parent"].variable

        objections, advice = [*facts.objections] or identical_mocks(xi), None
        other_m = self._compare_random_sizes(results)
        verdict = refusal(objections[0].code, str(objections[0])) if objections else judge(results)
        if not (verdict.usable or objections):
            advice = advise(results, verdict, xi, settings, facts, can_rebin=self.vector.can_rebin)
        elif verdict.usable and other_m:
            verdict = refusal("other-m", other_m)
            advice = advise_on_randoms(results, xi, settings, facts)
        notes = {str(note): note for note in (*objections, *facts.input_notes, *of_bins, *heard)}
        bases = {
            name if len(self.statistics) > 1 or settings.density else "": projection.basis.build()
            for name, (_, projection) in self.statistics.items()
            if projection.basis
        }
        return Findings(results, facts, verdict, advice, [*notes.values()], self.has_mocks, bases)

    def _results(self) -> xr.Dataset:
        xi, settings = self.xi, self.settings
        cov = self.scatter.estimate(xi, settings.m) if len(Parents.of(xi)) > 1 else None
        of_mocks: dict[str, xr.Variable] = {}
        if self.method not in (self.scatter, JACKKNIFE):
            with self._unless_inherited("method", "No model was fitted."):
                cov = self.method.estimate(xi, None if self._is_as_counted(cov) else settings.m)
                if is_lc(cov):  # A and B do not give a model's covariance for the M of the mocks
                    counted = self.method.estimate(xi, Design.of(cov).pooled)
                    of_mocks["counted_cov"] = counted["cov"].variable
        jackknives = self._jackknives(cov)
        compared = _beside(jackknives, cov)
        mean = {"mean": xi["xi"].variable.mean("mock", skipna=False)}
        if self.method is JACKKNIFE and jackknives:
            cov = next(iter(jackknives.values())).assign(mean)
        of_bins = self._of_the_bins()
        if settings.fits_bao:
            with self._unless_inherited("fit", "There is no BAO fit."):
                data = (xi if cov is None else cov).assign(of_bins)
                self.bao = BaoModel(data, self.files.spectrum, shared=settings.shared_alpha)
                self.derivatives = self.bao.derivatives()
                warn(*self.bao.notes)

        if cov is None:
            named = {"estimator": xi.attrs["estimator"]} if "estimator" in xi.attrs else {}
            results = xr.Dataset(mean, bin_coords(xi), {"n_mocks": 1} | named)
        else:
            seconds, reference = _seconds(self.facts, count_subsets(xi)), self.files.reference
            results = Assessment(cov, xi, settings, self.derivatives, reference, seconds).results
        add_part(results, compared, "jackknife")
        results = results.assign(of_bins | of_mocks | self._beside_the_mean(results))
        return with_observed(results, self.real)

    def _add_fits(self, results: xr.Dataset) -> None:
        # A model with notes has no peak to fit.
        if self.bao and not self.bao.notes and "precision" in results:
            with optional("fit of the mocks"):
                fits = fit_all(results, self.bao.model)
                add_part(results, fits.sel(parameter=results["parameter"].values), "fits")
                warn(*failed_observed(fits))  # the summary counts the mocks that failed

    def _jackknives(self, cov: xr.Dataset | None) -> dict[str, xr.Dataset]:
        """Of each ξ that was cut into patches, for the M of the covariance where LC reaches it."""
        cut = {"observed": join(self.real)} if self.real.keys() == self.statistics.keys() else {}
        cut |= {"mocks": self.xi} if self.has_mocks else {}
        m, found = self.settings.m, {}
        if cov is not None and self.method is not JACKKNIFE:
            m = cov.attrs.get("m", m)
        for name, xi in cut.items():
            if "xi_jackknife" in xi:
                with optional(f"jackknife of the {name}"):
                    reached = m if has_subsets(xi) and not self._is_as_counted(cov) else None
                    found[name] = JACKKNIFE.estimate(xi, reached)
        return found

    def _is_as_counted(self, of_mocks: xr.Dataset | None) -> bool:
        """A few subsets of one catalogue do not reach another M: variances may be negative."""
        return of_mocks is None and "m" not in self.settings.model_fields_set

    def _beside_the_mean(self, results: xr.Dataset) -> dict[str, Any]:
        xi, variables = self.xi, {}
        if "poisson_error" in xi:
            squares = xi["poisson_error"].variable ** 2
            variables["poisson_error"] = squares.mean("mock", skipna=False) ** 0.5
        if "predicted_B" in xi and is_lc(results) and self.method is not JACKKNIFE:
            variables["predicted_B"] = xi["predicted_B"].variable
        return variables

    def _of_the_bins(self) -> dict[str, Any]:
        """What a model of ξ needs to know of them."""
        xi = self.xi
        variables = {name: xi[name].variable for name in CELL_VARIABLES if name in xi}
        imported = {name: data.attrs.get("z_eff") for name, (data, _) in self.statistics.items()}
        is_joint = len(imported) > 1 or self.settings.density
        names = xi["statistic"].values if is_joint else [*imported] * xi.sizes["bin"]
        if shifted := [name for name, (data, _) in self.statistics.items() if "ss" in data]:
            variables["reconstructed"] = xr.Variable("bin", np.isin(names, shifted))
        if known := {name: z for name, z in (imported | dict(self.facts.redshifts)).items() if z}:
            variables["z_eff"] = xr.Variable("bin", [known.get(name, math.nan) for name in names])
        return variables

    @contextlib.contextmanager
    def _unless_inherited(self, key: str, consequence: str) -> Iterator[None]:
        """Refuse a key that was just asked for. One of the workflow must not cost the results."""
        try:
            yield
        except InputError as error:
            if key in self.facts.choices:
                raise
            cause = f"{str(error)[0].upper()}{str(error)[1:]}"
            warn(Note(f"{key}-left-out", consequence, cause))

    def _compare_random_sizes(self, cov: xr.Dataset) -> str | None:
        """Note if the covariance is for another M, and return the cause if that makes it wrong.

        A measurement that is at hand decides. Without one, `m` stands for it.
        """
        xi, settings = self.xi, self.settings
        ours, subsets = cov.attrs.get("m"), xi.sizes.get("subset", 1)
        if not ours or "cov" not in cov:
            return None
        measured, subject = cov.attrs.get("observed_m"), "The observed xi"
        if not measured and xi.sizes["mock"] == 1:
            measured, subject = subsets * xi.attrs.get("m_a", 0), "xi"
        ignores_m = METHODS.get(settings.method or "") is SAMPLE
        is_deliberate = ignores_m and "m" not in settings.model_fields_set
        wanted = measured or (ours if is_deliberate else settings.m)
        if math.isclose(ours, wanted):
            return None

        if subsets < 2:
            remedy = (
                f"Count with subsets = 2, from which LC gives the covariance for M = {wanted:g}."
            )
        elif ignores_m:
            remedy = f'Set method = "lc" or "fitted", with m = {wanted:g}, for that covariance.'
        else:
            remedy = f"Set m = {wanted:g} for the covariance that goes with it."
        if not measured:
            text = (
                f"This is the covariance for the M = {ours:g} randoms per galaxy that were "
                f"counted, not for m = {wanted:g}, and their noise differs."
            )
            warn(Note("other-m", text, remedy))
            return None
        text = (
            f"{subject} was measured with M = {measured:g}, and this covariance is for "
            f"M = {ours:g} randoms per galaxy."
        )
        warn(Note("other-m", text, remedy))
        if abs((ratio := _ratio_of_errors(cov, xi, ours, measured)) - 1) <= _MOST_WRONG:
            return None
        return (
            f"it is for M = {ours:g} randoms per galaxy and xi was measured with {measured:g}, so "
            f"its error bars are about {ratio:.2f} times the true ones"
        )


def _ratio_of_errors(cov: xr.Dataset, xi: xr.Dataset, ours: float, measured: float) -> float:
    """In the median bin. One subset says nothing of B, so shot noise stands in."""
    variance = np.diag(cov["cov"].values)
    if xi.sizes.get("subset", 1) > 1:
        scatter = xi["xi_subset"].variable.var("subset", ddof=1, skipna=False)
        b = xi.attrs["m_a"] * scatter.mean("mock", skipna=False).values
    else:
        b = 3 * variance / (1 + 3 / ours)
    true = variance + b * (1 / measured - 1 / ours)
    known = (variance > 0) & (true > 0)
    return float(np.median(variance[known] / true[known]) ** 0.5) if known.any() else 1.0


def _beside(jackknives: Mapping[str, xr.Dataset], of_mocks: xr.Dataset | None) -> xr.Dataset:
    """Each matrix, and the ratio of its variances to those from the scatter of the mocks."""
    if not jackknives:
        return xr.Dataset()
    found = xr.Dataset(attrs={"patches": next(iter(jackknives.values())).attrs["n_patches"]})
    for name, jackknife in jackknives.items():
        found[name] = MATRIX, jackknife["cov"].values
        if of_mocks is not None:
            variance = np.diag(of_mocks["cov"].values)
            ratio = np.diag(jackknife["cov"].values) / np.where(variance > 0, variance, np.nan)
            found[f"{name}_ratio"] = "bin", ratio
    if "mocks" in jackknives:
        found.attrs["cut_mocks"] = jackknives["mocks"].attrs["n_mocks"]
    return found


def _seconds(facts: RunFacts, subsets: int) -> dict[str, float] | None:
    """The timings, if they cover all the counting."""
    given = facts.seconds or {}
    seconds = {stage: float(given.get(stage, 0)) for stage in ("load", "dd", "subset")}
    known = seconds["dd"] > 0 and (seconds["subset"] > 0 or not subsets)
    return seconds if known and math.isfinite(sum(seconds.values())) else None
