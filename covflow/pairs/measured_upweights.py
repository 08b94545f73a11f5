"""Angular weights measured from the parent catalogue."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from covflow.catalogs.catalog import Catalog
from covflow.errors import InputError, Note, listing, warn
from covflow.pairs.bins import AXES, Bins, Period, checked_edges
from covflow.pairs.count import PairCounter
from covflow.pairs.indexed import Indexed
from covflow.pairs.periodic import period_lengths
from covflow.pairs.upweights import AngularWeights
from covflow.pairs.weighting import BIANCHI_PERCIVAL, BitConvention


def angular_upweights(
    parent: Catalog | Sequence[Catalog],
    observed: Catalog | Sequence[Catalog],
    randoms: Catalog | None = None,
    *,
    theta: ArrayLike | None = None,
    rp: ArrayLike | None = None,
    los: str | None = None,
    period: Period = None,
    convention: str = BIANCHI_PERCIVAL,
    realisations: int | None = None,
) -> AngularWeights:
    """The weights that give the observed pairs the angular distribution of the parent's.

        w = (DD_parent / its norm) / (DD_observed / its norm)

    in each bin of `theta` or of `rp` (Bianchi & Percival 2017, Eq. 13). Observed pairs have their
    bitwise weights, and the upweighted count keeps its own norm.

    Parameters
    ----------
    parent : Catalog or sequence of two
        All the targets. The DD of two tracers takes a catalogue of each.
    observed : Catalog or sequence of two
        Those of them that were observed.
    randoms : Catalog, optional
        With randoms, the weights are the same ratio of DR.
    theta : array_like, optional
        Edges of the angle, in degrees.
    rp : array_like, optional
        Edges of the separation across `los`, whatever the separation along it, in Mpc/h.
    los : {"x", "y", "z"}, optional
        The line of sight that goes with `rp`.
    period : float or sequence of three, optional
        The sides of a periodic box, with None for an open axis.
    convention : {"bianchi-percival", "desi"}
        How bitwise weights give probabilities, as in `count_pairs`.
    realisations : int, optional
        The number of targeting runs in the bitwise weights; by default, every stored bit.

    Returns
    -------
    AngularWeights
        A bin with no observed pair has weight 1, with a warning if the parent has pairs there.

    Examples
    --------
    >>> row = Catalog([[0, 0, 9], [1, 0, 40], [2, 0, 70], [9, 0, 5]])
    >>> angular_upweights(row, row[1:], rp=[0, 3, 10], los="z").weights.round(6).tolist()
    [1.5, 0.75]
    """
    parents, samples = _catalogs(parent, "parent"), _catalogs(observed, "observed")
    others = [] if randoms is None else _catalogs(randoms, "randoms")
    if len(parents) != len(samples) or len(samples) + len(others) > 2:
        raise InputError(
            "parent and observed must be one catalogue each, or two each for the DD of two "
            "tracers. For DR, give the one tracer that is paired with the randoms."
        )
    name, given = ("theta", theta) if rp is None else ("rp", rp)
    if given is None:
        raise InputError("angular weights need the edges theta, or rp with los 'x', 'y' or 'z'.")
    edges = checked_edges(name, given)
    table = AngularWeights(np.ones(len(edges) - 1), theta=theta, rp=rp, los=los)
    if rp is None:
        bins = Bins(theta=edges)
    else:
        # The period along the line of sight sets no limit on these bins.
        flat = Bins(rp=edges, pi=[0, np.finfo(float).tiny], los=str(los))
        lengths = np.where(np.array(AXES) == los, np.inf, period_lengths(period, flat))
        bins, period = Bins(s=edges), lengths.tolist()
    counter = PairCounter(bins, period, 1, BitConvention(convention, realisations))

    def indexed(catalog: Catalog, *, with_bits: bool) -> Indexed:
        positions = catalog.positions * (1 if rp is None else np.array(AXES) != los)
        bits = catalog.bitweights if with_bits else None
        return counter.index(Catalog(positions, catalog.weights, bits))

    shared = [indexed(catalog, with_bits=False) for catalog in others]
    whole = counter.count(*(indexed(catalog, with_bits=False) for catalog in parents), *shared)
    seen = counter.count(*(indexed(catalog, with_bits=True) for catalog in samples), *shared)
    if not (whole.norm and seen.norm):
        raise InputError("angular weights need pairs in both the parent and the observed sample.")
    found = seen.counts != 0
    table.weights[found] = whole.counts[found] / seen.counts[found] * (seen.norm / whole.norm)
    if len(lost := np.flatnonzero(~found & (whole.counts != 0))):
        where = listing(f"{edges[row]:g} to {edges[row + 1]:g}" for row in lost)
        text = (
            f"no pair of the parent was observed at {name} = {where}, so no weight can restore "
            "them."
        )
        remedy = (
            "Widen those bins or, if fibres cannot be that close, start above them and leave the "
            "stripe out of the statistic."
        )
        warn(Note("unobserved-pairs", text, remedy))
    return table


def _catalogs(given: Catalog | Sequence[Catalog], name: str) -> list[Catalog]:
    catalogs = list(given) if isinstance(given, Sequence) else [given]
    if not catalogs or not all(isinstance(catalog, Catalog) for catalog in catalogs):
        raise InputError(f"{name} must be a covflow.Catalog, not {type(given).__name__}.")
    return catalogs
