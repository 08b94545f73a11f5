"""From a parent catalogue to its observations."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic

from covflow.catalogs.catalog import Catalog
from covflow.catalogs.fibres.collisions import Collisions, CollisionScale, Period
from covflow.catalogs.fibres.selection import OBSERVED, Selector
from covflow.catalogs.seeding import random_stream
from covflow.errors import InputError
from covflow.settings import Count, Positive

# These three give the number of targets that each observed one stands for, once it has been handed
# those that were missed (Bianchi & Percival 2017, Appendix A).


def nearest_neighbour(collisions: Collisions, observed: np.ndarray) -> np.ndarray:
    """The nearest observed target takes it, whether or not they are in one group."""
    rows = np.flatnonzero(observed)
    _, nearest = collisions.tree(rows).query(collisions.points[~observed])
    return observed + np.bincount(rows[nearest], minlength=len(observed))


def memory_dependent(selector: Selector, rivals: np.ndarray) -> np.ndarray:
    """The target that won its fibre takes it, and hands it on if it loses in its turn."""
    heirs = np.where(rivals == OBSERVED, np.arange(len(rivals)), rivals)
    while (rivals[heirs] != OBSERVED).any():
        heirs = heirs[heirs]
    numbers = np.ones(selector.size)
    numbers[selector.collided] = np.bincount(heirs, minlength=len(heirs))
    return numbers


def equally_distributed(collisions: Collisions, observed: np.ndarray) -> np.ndarray:
    """Its friends that are one step nearer to an observed target share it equally."""
    givers, takers = np.concatenate([collisions.pairs, collisions.pairs[:, ::-1]]).T
    reached, steps = observed.copy(), []
    while (links := reached[takers] & ~reached[givers]).any():
        steps.append((givers[links], takers[links]))
        reached[givers[links]] = True
    numbers = np.ones(len(observed))
    for giver, taker in reversed(steps):
        np.add.at(numbers, taker, numbers[giver] / np.bincount(giver)[giver])
    return numbers * observed


Stream = Callable[..., np.random.Generator]

_FROM_BITS = ("pip", "iip")


class Fibres(CollisionScale):
    """How a parent catalogue is observed, and how the observed targets are weighted.

    Parameters
    ----------
    arcsec : float, optional
        The size of a fibre on the sky. Give either this or `rp`.
    rp : float, optional
        Its size across the line of sight of a box, in Mpc/h.
    strategy : str
        One pass ("OS1"), or a second on the missed targets everywhere ("OS2"), in one random square
        ("OS2sub") or in many ("OSmulti"). See Bianchi & Percival 2017, section 7.
    weighting : str
        "pip" gives bitweights. "iip", "nearest-neighbour", "memory-dependent" and
        "equally-distributed" give weights, and "none" gives neither.
    realisations : int
        The number of times that the selection is repeated for the bits.
    observations : int
        The number of observations of each parent. Observation i is run i of the realisations.
    independent : bool
        Make each observation a run of its own instead, which calls for DESI's convention.
    coverage : float
        The area of all the squares together, as a share of the whole.
    patches : int
        The number of squares of "OSmulti".
    """

    strategy: Literal["OS1", "OS2", "OS2sub", "OSmulti"] = "OS1"
    weighting: Literal[
        "pip", "iip", "nearest-neighbour", "memory-dependent", "equally-distributed", "none"
    ] = "pip"
    realisations: Annotated[Count, pydantic.Field(le=2**16)] = 128
    observations: Annotated[Count, pydantic.Field(le=100_000)] = 1
    independent: bool = False
    coverage: Positive = 0.25
    patches: Annotated[Count, pydantic.Field(le=100_000)] = 100

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, users in (("coverage", ("OS2sub", "OSmulti")), ("patches", ("OSmulti",))):
            is_set = getattr(self, key) != type(self).model_fields[key].default
            if is_set and self.strategy not in users:
                raise ValueError(f"{key} is for {' and '.join(users)}, not for {self.strategy}")
        squares, coverage = self._revisits
        if coverage > squares:
            raise ValueError(f"coverage can be at most {squares}, the number of squares")
        if self._observes_its_bits and self.observations > self.realisations:
            raise ValueError(
                f"{self.observations} observations cannot be among {self.realisations} "
                "realisations. Raise realisations, or set independent = true"
            )
        return self

    @property
    def convention(self) -> str:
        """What `count_pairs` needs for these bits, beside `realisations`."""
        return "desi" if self.independent else "bianchi-percival"

    @property
    def _observes_its_bits(self) -> bool:
        return self.weighting in _FROM_BITS and not self.independent

    @property
    def _revisits(self) -> tuple[int, float]:
        partial = {"OS2sub": (1, self.coverage), "OSmulti": (self.patches, self.coverage)}
        return {"OS1": (0, 0.0), "OS2": (1, 1.0), **partial}[self.strategy]

    def observe(
        self, parent: Catalog, stream: Stream, *, los: str, period: Period
    ) -> Callable[[int], Catalog]:
        """Prepare the observations of a parent catalogue.

        Parameters
        ----------
        parent : Catalog
            All the targets.
        stream : callable
            `stream(*labels)` gives a seeded generator. Each run has its own, so an observation does
            not depend on how many there are, nor the choice of its targets on the weighting.
        los : str
            With `rp`, the axis "x", "y" or "z" across which fibres collide.
        period : float or three floats, or None
            The sides of a periodic box, with None for an axis that is not periodic.

        Returns
        -------
        callable
            It gives observation i as a `Catalog`, and any thread may call it.
        """
        collisions = Collisions(parent, self, los, period)
        if parent.bitweights is not None:
            raise InputError("the parent already has bitweights; fibre assignment makes its own.")
        selector = Selector(collisions, *self._revisits)
        bits = _bits(selector, stream, self.realisations) if self.weighting in _FROM_BITS else None
        return functools.partial(self._observation, parent, collisions, selector, bits, stream)

    def _observation(
        self,
        parent: Catalog,
        collisions: Collisions,
        selector: Selector,
        bits: np.ndarray | None,
        stream: Stream,
        number: int,
    ) -> Catalog:
        if number < 0 or (self._observes_its_bits and number >= self.realisations):
            raise InputError(f"there is no observation {number} of {self.realisations} runs.")
        rivals = selector.rivals(stream("observation" if self.independent else "run", int(number)))
        observed = selector.observed(rivals)
        seen = parent[observed]
        weights, own_bits = seen.weights, None if bits is None else bits[observed]
        if self.weighting == "none":
            return seen
        if self.weighting == "pip":
            return Catalog(seen.positions, weights, own_bits, properties=seen.properties)
        if own_bits is not None:
            chosen = np.bitwise_count(own_bits).sum(axis=1)
            factors = (self.realisations + self.independent) / (chosen + self.independent)
        elif self.weighting == "nearest-neighbour":
            factors = nearest_neighbour(collisions, observed)[observed]
        elif self.weighting == "memory-dependent":
            factors = memory_dependent(selector, rivals)[observed]
        else:
            factors = equally_distributed(collisions, observed)[observed]
        weights = factors if weights is None else factors * weights
        return Catalog(seen.positions, weights, properties=seen.properties)


# Once the model is built, pydantic's own signature spells out every validator.
Fibres.model_rebuild()
Fibres.__signature__ = inspect.Signature(
    [
        inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=field.default)
        for key, field in Fibres.model_fields.items()
    ]
)


def _bits(selector: Selector, stream: Stream, runs: int) -> np.ndarray:
    """Bytes (target, byte), in which bit k says whether run k observed the target."""
    collided = np.zeros((-(-runs // 8), len(selector.collided)), dtype=np.uint8)
    for run in range(runs):
        observed = selector.rivals(stream("run", run)) == OBSERVED
        collided[run // 8] |= observed.view(np.uint8) << run % 8
    bits = np.tile(np.packbits(np.ones(runs, dtype=bool), bitorder="little"), (selector.size, 1))
    bits[selector.collided] = collided.T
    return bits


def assign_fibres(
    parent: Catalog, *, seed: int = 0, los: str = "midpoint", period: Period = None, **keys: Any
) -> list[Catalog]:
    """Observe a parent catalogue with fibres that cannot be placed close together.

    Parameters
    ----------
    parent : Catalog
        All the targets.
    seed : int
        The same seed gives the same observations.
    los : str
        With `rp`, the axis "x", "y" or "z" across which fibres collide.
    period : float or three floats, optional
        The sides of a periodic box, with None for an axis that is not periodic.
    **keys
        The arguments of `Fibres`, with at least `arcsec` or `rp`.

    Returns
    -------
    list of Catalog
        The observed targets of each observation, with their weights or bitweights.

    Examples
    --------
    >>> pair = Catalog([[0, 0, 10], [0.5, 0, 70], [5, 0, 30]])
    >>> (seen,) = assign_fibres(pair, rp=1, los="z", weighting="nearest-neighbour")
    >>> seen.weights.tolist()
    [2.0, 1.0]
    """
    fibres = Fibres.parse(keys)
    stream = functools.partial(random_stream, seed, "fibres")
    observation = fibres.observe(parent, stream, los=los, period=period)
    return [observation(number) for number in range(fibres.observations)]
