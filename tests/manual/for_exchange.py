from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from covflow.exchange.lsstypes import leaf, lsstypes_file, tree
from tests.exchange import foreign
from tests.manual.pages import blocks


def prepare():
    for folder in ("xi", "pc", "desi", "euclid"):
        Path(folder).mkdir()
    bins, rng = foreign.BINS["s"], np.random.default_rng(1)
    for mock in ("0001", "0002"):
        for subset in (0, 1):
            sides = foreign.catalogues(mock, subset)
            np.save(f"xi/mock{mock}_ran{subset}.npy", foreign.pycorr_state(sides, bins))
            for cap in ("NGC", "SGC"):
                of_cap = foreign.catalogues((mock, cap), subset)
                foreign.write_lsstypes(f"desi/mock{mock}_{cap}_ran{subset}.h5", of_cap, bins)
            for term, pair in sides.items():
                name = mock if term == "dd" else f"{mock}_{subset}"
                foreign.write_fcfc_text(f"pc/{name}.{term}", *pair, bins)
        fields = [(name, "f8") for name in ("rmin", "rmax", "ravg")]
        fields += [("npairs", "u8"), ("weightavg", "f8")]
        np.save(f"dd_{mock}.npy", np.array([(10, 20, 0, 706_000, 0)], fields))
        table = np.c_[[10, 20, 30], rng.normal(size=(3, 2))]
        np.savetxt(f"xi/mock{mock}.txt", table, header="s xi0 xi2")
        multipoles = fits.BinTableHDU(
            Table(table, names=["SCALE", "XI0", "XI2"]), name="CORRELATION"
        )
        multipoles.writeto(f"euclid/mock{mock}.fits")
        pole = leaf("count2_correlation_pole", {"s": {"s": table[:, 0]}}, {"value": table[:, 1]})
        poles = tree("count2_correlation_poles", "ells", {"0": pole})
        Path(f"desi/poles{mock}.h5").write_bytes(lsstypes_file(poles))
    Path("sizes.txt").write_text(blocks("exchange", "text")[0][1])
    np.save("all_mocks.npy", rng.normal(size=(5, 3)))
