"""The tables and keys of a workflow that do not go together."""

from covflow.errors import InputError
from covflow.pairs.bins import AXES
from covflow.workflow.ensemble import Ensemble
from covflow.workflow.keys import JackknifeKeys, Upweights
from covflow.workflow.statistics import Statistic


def refuse_conflicts(
    ensemble: Ensemble,
    statistics: dict[str, Statistic],
    upweights: Upweights | None,
    jackknife: JackknifeKeys | None,
) -> None:
    tracers, fibres = ensemble.tracers.values(), ensemble.fibres
    has_basis = any(statistic.basis for statistic in statistics.values())
    has_bits = any(tracer.mocks.bitweights for tracer in tracers)
    has_parent = any(tracer.parent for tracer in tracers)
    is_measured = bool(upweights and not upweights.table)
    has_own_nz = ensemble.geometry and ensemble.geometry.nz_from_mock and not ensemble.randoms.files
    weighs_pairs = has_bits or fibres or upweights
    conventions = {
        (t.mocks.convention, t.mocks.realisations) for t in tracers if t.mocks.bitweights
    }
    lognormal = [t.mocks for t in tracers if t.mocks.generator == "lognormal"]
    bins = [each.bins for each in statistics.values()]
    sights = {each.los if each.los in AXES else "radial" for each in bins if len(each.dims) == 2}
    has_drawn_points = any(not (t.mocks.files and t.randoms.files) for t in tracers)
    conflicts = {
        "lognormal tracers follow one field only if they have the same cell and mesh_box. Set "
        "those in [mocks]": len({(each.cell, each.mesh_box) for each in lognormal}) > 1,
        "a lognormal mock is distorted along one line of sight, and the statistics have several. "
        "Give them one los, or make a workflow for each": len(sights) > 1
        and any(each.growth_rate for each in lognormal),
        "a jackknife needs randoms: set randoms.subsets": jackknife and not ensemble.subsets,
        "a jackknife is of counts in [bins], and not of a [basis] of pairs": jackknife
        and has_basis,
        "jackknife.column needs galaxies and randoms from files. Give jackknife.patches instead": (
            jackknife and jackknife.column and has_drawn_points
        ),
        "fibres and measured upweights are for a single tracer": len(tracers) > 1
        and (fibres or is_measured),
        "fibres makes the bitweights and the parent itself": fibres and (has_bits or has_parent),
        "upweights in theta or rp need [fibres] or [parent]": is_measured
        and not (fibres or has_parent),
        "parent is only used to measure upweights; add [upweights] with theta": has_parent
        and not is_measured,
        "all tracers must have the same convention and realisations": len(conventions) > 1,
        "shifted must be given for every tracer": len({not t.shifted for t in tracers}) > 1,
        "shifted needs random subsets, of each tracer's own": ensemble.is_shifted
        and (ensemble.randoms.shared or not ensemble.subsets),
        "a basis of pairs needs randoms: set randoms.subsets": has_basis and not ensemble.subsets,
        "a basis of pairs cannot go with bitweights, fibres, upweights or shifted": has_basis
        and (weighs_pairs or ensemble.is_shifted),
        "squared_weights is only for ordinary weights in bins": ensemble.randoms.squared_weights
        and (weighs_pairs or has_basis),
        "randoms.shared is for two or more tracers": ensemble.randoms.shared and len(tracers) < 2,
        "randoms.shared cannot go with nz_from_mock, which gives each tracer its own n(z)": (
            ensemble.randoms.shared and has_own_nz
        ),
    }
    for message, applies in conflicts.items():
        if applies:
            raise InputError(f"{message}.")
