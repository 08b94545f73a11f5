"""The float64 double loop that counts are held to."""

import numpy as np


def double_loop(first, second, bins, period=None, pair_weights=1):
    """Counts over every ordered pair; an auto count is half of them, without the diagonal."""
    other = first if second is None else second
    x1, x2 = first.positions[:, None], other.positions[None]
    weight = _pair_weights(first, second) * pair_weights
    if second is None:
        np.fill_diagonal(weight, 0)
    d = x2 - x1
    for axis, length in enumerate(np.broadcast_to(np.array(period, dtype=object), 3)):
        if length is not None:
            d[..., axis] -= length * np.round(d[..., axis] / length)
    radial = {"midpoint": x1 + x2, "firstpoint": x1, "endpoint": x2}
    sight = radial[bins.los] if bins.los in radial else np.eye(3)["xyz".index(bins.los)]
    s2 = _dot(d, d)
    s = np.sqrt(s2)
    with np.errstate(invalid="ignore"):
        pi = np.nan_to_num(_dot(d, sight) / np.sqrt(_dot(sight, sight)))
        mu = np.clip(np.nan_to_num(pi / s), -1, 1)
    values = {"s": s, "mu": mu, "rp": np.sqrt(np.maximum(s2 - pi * pi, 0)), "pi": pi}
    if bins.theta_min or "theta" in bins.edges:
        across = np.cross(x1, x2)
        values["theta"] = np.degrees(np.arctan2(np.sqrt(_dot(across, across)), _dot(x1, x2)))

    indices = []
    inside = values["theta"] >= bins.theta_min if bins.theta_min else np.ones(s.shape, bool)
    for name, edges in bins.edges.items():
        value = values[name] if edges[0] < 0 else np.abs(values[name])
        index = np.searchsorted(edges, value, side="right") - 1
        if (name, edges[-1]) in (("mu", 1), ("theta", 180)):
            index[value == edges[-1]] -= 1
        inside &= (index >= 0) & (index < len(edges) - 1)
        indices.append(index)
    counts = np.zeros(bins.shape)
    np.add.at(counts, tuple(index[inside] for index in indices), weight[inside])
    return counts


def _dot(left, right):
    return sum(left[..., axis] * right[..., axis] for axis in range(3))


def double_loop_by_patch(first, second, labels, patches, bins, period=None, pair_weights=1):
    """The counts within each patch, and with exactly one end in it. `labels` is of both sides."""
    within, across = [], []
    for patch in range(patches):
        ends = (labels[0] == patch)[:, None].astype(int) + (labels[-1] == patch)
        within.append(double_loop(first, second, bins, period, pair_weights * (ends == 2)))
        across.append(double_loop(first, second, bins, period, pair_weights * (ends == 1)))
    return np.array(within), np.array(across)


def jackknife_by_loop(regions, patches, bins):
    """Landy–Szalay with each patch left out, as (patch, *bins), with regions summed as in pycorr.

    A region is a list of (catalog, labels): the galaxies, and then each subset of randoms.
    """
    alpha = patches / (2 + np.sqrt(2) * (patches - 1))

    def term(pairings, patch):
        """Counts and norm without the patch, and the whole norm."""
        sums = np.zeros(bins.shape), np.zeros(()), np.zeros(())
        for (first, own), (second, others) in pairings:
            ends = (own == patch)[:, None].astype(int) + (others == patch)
            kept = np.array([1, 1 - alpha, 0])[ends]
            second = None if second is first else second
            weights = _pair_weights(first, second)
            found = (
                double_loop(first, second, bins, None, kept),
                (weights * kept).sum(),
                weights.sum(),
            )
            sums = [total + part for total, part in zip(sums, found, strict=True)]
        return sums

    def without(patch):
        counts, norms = np.zeros((3, *bins.shape)), np.zeros(3)
        for data, *subsets in regions:
            pairings = [(data, data)], [(data, r) for r in subsets], [(r, r) for r in subsets]
            terms = [term(each, patch) for each in pairings]
            for row, (count, norm, whole) in enumerate(terms):
                counts[row] += count * terms[0][2] / whole
                norms[row] += norm * terms[0][2] / whole
        dd, dr, rr = (count / norm for count, norm in zip(counts, norms, strict=True))
        return (dd - 2 * dr + rr) / rr

    return np.array([without(patch) for patch in range(patches)])


def _pair_weights(first, second):
    sides = first, first if second is None else second
    weight = np.outer(*(np.ones(len(c)) if c.weights is None else c.weights for c in sides))
    return weight if second is not None else (weight - np.diag(np.diag(weight))) / 2
