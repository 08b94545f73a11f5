"""The float64 double loop that counts are held to."""

import numpy as np


def double_loop(first, second, bins, period=None, pair_weights=1):
    """Counts over every ordered pair; an auto count is half of them, without the diagonal."""
    other = first if second is None else second
    x1, x2 = first.positions[:, None], other.positions[None]
    weight = np.outer(
        *(np.ones(len(c)) if c.weights is None else c.weights for c in (first, other))
    )
    weight = weight * pair_weights
    if second is None:
        weight = (weight - np.diag(np.diag(weight))) / 2
    d = x2 - x1
    for axis, length in enumerate(np.broadcast_to(np.array(period, dtype=object), 3)):
        if length is not None:
            d[..., axis] -= length * np.round(d[..., axis] / length)
    radial = {"midpoint": x1 + x2, "firstpoint": x1 + 0 * x2, "endpoint": x2 + 0 * x1}
    sight = radial[bins.los] if bins.los in radial else np.eye(3)["xyz".index(bins.los)]
    s = np.sqrt((d * d).sum(-1))
    with np.errstate(invalid="ignore"):
        pi = np.nan_to_num((d * sight).sum(-1) / np.sqrt((sight * sight).sum(-1)))
        mu = np.clip(np.nan_to_num(pi / s), -1, 1)
    theta = np.degrees(np.arctan2(np.linalg.norm(np.cross(x1, x2), axis=-1), (x1 * x2).sum(-1)))
    rp = np.sqrt(np.maximum((d * d).sum(-1) - pi * pi, 0))
    values = {"s": s, "mu": mu, "rp": rp, "pi": pi, "theta": theta}

    indices, inside = [], np.ones(s.shape, bool)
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
