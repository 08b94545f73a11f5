"""Weights that hand each missed target to observed ones (Bianchi & Percival 2017, Appendix A).

Each function gives, for every target, the number of targets that it stands for.
"""

import numpy as np

from covflow.catalogs.fibres.collisions import Collisions
from covflow.catalogs.fibres.selection import OBSERVED, Selector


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
