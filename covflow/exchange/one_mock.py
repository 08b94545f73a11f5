"""The counts of one mock of a run, summed over its subsets and regions, for an export."""

import json
from dataclasses import replace

import numpy as np
import xarray as xr

from covflow.analysis.run_facts import facts_of
from covflow.errors import InputError, suggest
from covflow.exchange.ordered import ordered_terms
from covflow.exchange.terms import Term
from covflow.files import Location
from covflow.reduce.xi.blocks import run_here
from covflow.reduce.xi.regions import combine_regions
from covflow.store.dataset import open_counts
from covflow.store.regions import OBSERVED
from covflow.store.runs import Run
from covflow.workflow.inheritance import has_mocks, has_observed


def terms_of_mock(
    folder: Location, mock: str, name: str | None, region: str | None
) -> dict[str, Term]:
    """As `ordered_terms` gives them. The mock "observed" is the real catalogue."""
    run = Run.open(folder, region)
    written = json.loads(run.first.manifest.workflow)
    is_real = mock == OBSERVED and has_observed(written) and has_mocks(written)
    real = run.observed() if is_real else None
    if is_real and real is None:
        raise InputError(f"{folder}: the observed catalogue is not counted. Finish the run first.")
    counts = open_counts(real.folder.location if real else folder, name, region=region)
    mocks = counts["mock"].values.tolist()
    if mock == OBSERVED and mock not in mocks:
        raise InputError(f"{folder} has no observed catalogue. Add [observed] to the workflow.")
    if mock not in mocks:
        raise InputError(f"{folder} has no mock {mock!r}. {suggest(mock, mocks)}")
    counts = _pooled(counts.sel(mock=mock))
    if any(values.isnull().any() for values in counts.data_vars.values()):
        raise InputError(f"{folder}: mock {mock} is not complete. Finish the run first.")
    manifest = (real or run).first.manifest
    name = name or next(iter(manifest.statistics))
    tracers = manifest.settings.get(f"statistics.{name}.tracers", [name])
    terms = ordered_terms(_combined(counts), manifest.statistics[name], is_auto=len(tracers) == 1)
    z_eff = facts_of(run, real, {}).redshifts.get(name)
    return terms | {"dd": replace(terms["dd"], z_eff=z_eff)}


def _pooled(counts: xr.Dataset) -> xr.Dataset:
    if not counts.coords.get("is_cut", False):
        counts = counts.drop_dims("patch", errors="ignore")
    if "subset" in counts.dims:
        counts = counts.sum("subset", skipna=False, keep_attrs=True)
    return counts.compute(scheduler=run_here)


def _combined(counts: xr.Dataset) -> xr.Dataset:
    combined = combine_regions(counts)
    if counts.sizes.get("region", 1) > 1:
        combined = combined.assign_attrs(weighted=1)  # the regions' pairs now have weights
        share = counts["dd_norm"] / combined["dd_norm"]
        # The pairs of a patch take the weight that their region has in the whole.
        for name in [str(name) for name, each in counts.items() if "patch" in each.dims]:
            norm = f"{name[:2]}_norm"
            combined[name] = (counts[name] * share * combined[norm] / counts[norm]).sum("region")
    if "patch" not in combined.dims:
        return combined
    # A patch without points would count as a realisation.
    norms = [each != 0 for each in combined.values() if each.dims == ("patch",)]
    return combined.isel(patch=np.any(norms, axis=0))
