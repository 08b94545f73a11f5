"""How the store describes the counts of a statistic."""

from covflow.measure.terms import Role, terms_of
from covflow.pairs.periodic import period_lengths
from covflow.store import schema
from covflow.workflow.ensemble import Ensemble
from covflow.workflow.keys import Upweights
from covflow.workflow.statistics import Statistic


def stored_statistic(
    statistic: Statistic, ensemble: Ensemble, upweights: Upweights | None
) -> schema.Statistic:
    bins, terms, has_subsets = statistic.bins, terms_of(statistic, ensemble), ensemble.subsets > 0
    tracers = [ensemble.tracers[name] for name in statistic.tracers]
    sources = [keys for t in tracers for keys in (t.mocks, t.randoms, t.shifted) if keys]
    is_weighted = ensemble.fibres or upweights or any(k.weight or k.bitweights for k in sources)
    notes = {"weighted": float(bool(is_weighted))}
    if ensemble.randoms.dilution:
        notes["dilution"] = ensemble.randoms.dilution
    if ensemble.randoms.shared and len(tracers) == 2:
        notes["shared_randoms"] = 1
    if len(tracers) == 1 and any(term.per_subset and term.second is Role.DATA for term in terms):
        notes["one_tracer"] = 1
    return schema.Statistic(
        edges={dim: edges.tolist() for dim, edges in bins.edges.items()},
        los=bins.los,
        mock_terms=[term.name for term in terms if not term.per_subset],
        subset_terms=[term.name for term in terms if term.per_subset],
        m_a=ensemble.m_a if has_subsets else None,
        analytic_period=None if has_subsets else period_lengths(ensemble.period, bins).tolist(),
        components=statistic.basis.size if statistic.basis else None,
        notes=notes,
        theta_min=bins.theta_min,
    )
