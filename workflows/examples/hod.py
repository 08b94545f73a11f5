"""Galaxies for halo_boxes.toml, from the haloes of box NAME in haloes/NAME.npz beside this file."""

from pathlib import Path

import numpy as np
from scipy.special import erf

SIDE, SHIFT = 500, 0.0114  # Mpc/h, and (1 + z) / H(z) at z = 0.5 in Mpc/h for each km/s
HOD = {"log_min": 13.1, "width": 0.5, "log_one": 14.1, "slope": 1.1}


def make(name, rng, los):
    with np.load(Path(__file__).parent / f"haloes/{name}.npz") as haloes:
        mass, position, velocity = haloes["mass"], haloes["position"], haloes["velocity"]
    chance = (1 + erf((np.log10(mass) - HOD["log_min"]) / HOD["width"])) / 2
    centrals = np.flatnonzero(rng.random(len(mass)) < chance)
    satellites = rng.poisson(chance * (mass / 10 ** HOD["log_one"]) ** HOD["slope"])
    hosts = np.append(centrals, np.repeat(np.arange(len(mass)), satellites))
    size = (mass[hosts, None] / 1e14) ** (1 / 3)
    size[: len(centrals)] = 0
    points = position[hosts] + 0.4 * size * rng.normal(size=(len(hosts), 3))
    speeds = velocity[hosts] + 500 * size * rng.normal(size=(len(hosts), 3))
    axis = "xyz".index(los)
    points[:, axis] += SHIFT * speeds[:, axis]
    return points % SIDE
