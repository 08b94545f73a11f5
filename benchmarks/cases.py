"""The catalogues and bins that the pair-counting benchmarks use."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import covflow
from covflow import Bins, Catalog

SLAB, SLAB_POINTS = np.array([300.0, 1500, 1500]), 155_250
S, MU = np.linspace(0, 200, 201), np.linspace(0, 1, 101)


@dataclass(frozen=True)
class Case:
    first: Catalog
    second: Catalog | None
    bins: Bins
    period: float | None = None

    def count(self, threads=1):
        options = {"bins": self.bins, "period": self.period, "threads": threads}
        return covflow.count_pairs(self.first, self.second, **options).values


def uniform(seed, size=SLAB_POINTS, box=SLAB, weighted=False, offset=(0, 0, 0)):
    rng = np.random.default_rng(seed)
    positions = rng.random((size, 3)) * box + offset
    return Catalog(positions, rng.uniform(0.5, 1.5, size) if weighted else None)


def slab(bins, weighted=False, **options):
    """Two catalogues like the Poisson mocks of Keihänen et al. (2022): 8.07e8 cross pairs."""
    if bins.los == "midpoint" and len(bins.dims) == 2:
        options["offset"] = (2000, -750, -750)
    return Case(*(uniform(seed, weighted=weighted, **options) for seed in (1, 2)), bins)


def cut_sky(seed, size, degrees=30):
    """Weighted points in a square on the sky, from 1,080 to 1,530 Mpc/h."""
    rng = np.random.default_rng(seed)
    ra, sines = (
        rng.uniform(0, degrees, size),
        rng.uniform(-1, 1, size) * np.sin(np.radians(degrees / 2)),
    )
    distance = np.cbrt(rng.uniform(1080.0**3, 1530.0**3, size))
    return Catalog.from_sky(ra, np.degrees(np.arcsin(sines)), distance, rng.uniform(0.5, 1.5, size))


def cases(area=1):
    """`area` is the share of the slab and of the cut sky that is kept, at the same density."""
    part = {"size": round(area * SLAB_POINTS), "box": SLAB * [1, area**0.5, area**0.5]}
    wide, dense = (
        [cut_sky(seed, round(area * size), 30 * area**0.5) for seed in (4, 5)]
        for size in (100_000, 500_000)
    )
    kinds = {
        "s": Bins(s=S),
        "(s, mu) axis": Bins(s=S, mu=MU, los="z"),
        "(s, mu) midpoint": Bins(s=S, mu=MU),
    }
    small = Bins(s=np.geomspace(0.1, 30, 25), mu=MU)
    found = {
        "cut sky to 200": Case(*wide, kinds["(s, mu) midpoint"]),
        "cut sky to 30": Case(*dense, small),
    }
    found |= {f"slab {name}": slab(bins, **part) for name, bins in kinds.items()}
    found |= {f"slab {name}, weighted": slab(bins, True, **part) for name, bins in kinds.items()}
    found["periodic (s, mu)"] = Case(
        uniform(3, round(area * 200_000), 1000), None, kinds["(s, mu) axis"], 1000
    )
    if area == 1 and (folder := os.environ.get("COVFLOW_REFERENCE")):
        mr19 = Path(folder, "mr19")
        galaxies = covflow.read_catalog(
            mr19 / "Mr19_mock_northonly.rdcz.2016.dat",
            sky=["col1", "col2", "col3 / 299800"],
            cosmology={"omega_m": 0.25},
        )
        rp, theta = (np.unique(np.loadtxt(mr19 / name)) for name in ("bins", "angular_bins"))
        found["mr19 (log r_p, pi)"] = Case(galaxies, None, Bins(rp=rp, pi=np.arange(41)))
        found["mr19 log theta"] = Case(galaxies, None, Bins(theta=theta))
    return found
