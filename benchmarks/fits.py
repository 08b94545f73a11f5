"""CPU seconds of the BAO fits of 1,000 mocks in 52 bins, for Gaussian ξ with a clear peak.

python -m benchmarks.fits
"""

import argparse
import time

import numpy as np
import xarray as xr

import covflow
from benchmarks.timing import parse
from covflow.catalogs.survey.power_spectrum import default_spectrum, kaiser_multipoles
from validation.gaussian_draws import Truth

EDGES = np.arange(48.0, 153, 4)
NOISE = 0.4  # which gives errors like those of a redshift bin of DESI


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--mocks", type=int, default=1000)
    mocks = parse(parser, mocks=100).mocks
    xi = Truth.of_multipoles(EDGES, (0, 2)).draw(np.random.default_rng(0), mocks, 0)
    s = (EDGES[1:] + EDGES[:-1]) / 2
    signal = kaiser_multipoles(default_spectrum(), s, [0, 2], bias=2, growth_rate=0.7).ravel()
    xi["xi"] = NOISE * xi["xi"] + xr.DataArray(signal, dims="bin")
    results = covflow.analyse(xi)
    start = time.process_time()
    fits = covflow.fit_mocks(results, "bao")
    print(f"{time.process_time() - start:.1f} CPU seconds")
    for name in ("alpha_parallel", "alpha_perp"):
        error, pull = (fits[key].sel(parameter=name) for key in ("error", "pull"))
        print(f"{name}: error {error.median():.3f}, width of the pulls {pull.std():.2f}")


if __name__ == "__main__":
    main()
