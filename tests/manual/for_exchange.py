from pathlib import Path

import numpy as np

from tests.exchange import foreign
from tests.manual.pages import blocks


def prepare():
    for folder in ("xi", "pc"):
        Path(folder).mkdir()
    bins, rng = foreign.BINS["s"], np.random.default_rng(1)
    for mock in ("0001", "0002"):
        for subset in (0, 1):
            sides = foreign.catalogues(mock, subset)
            np.save(f"xi/mock{mock}_ran{subset}.npy", foreign.pycorr_state(sides, bins))
            for term, pair in sides.items():
                name = mock if term == "dd" else f"{mock}_{subset}"
                foreign.write_fcfc_text(f"pc/{name}.{term}", *pair, bins)
        fields = [(name, "f8") for name in ("rmin", "rmax", "ravg")]
        fields += [("npairs", "u8"), ("weightavg", "f8")]
        np.save(f"dd_{mock}.npy", np.array([(10, 20, 0, 706_000, 0)], fields))
        table = np.c_[[10, 20, 30], rng.normal(size=(3, 2))]
        np.savetxt(f"xi/mock{mock}.txt", table, header="s xi0 xi2")
    Path("sizes.txt").write_text(blocks("exchange", "text")[0][1])
    np.save("all_mocks.npy", rng.normal(size=(5, 3)))
