import numpy as np
from astropy.table import Table

from tests.manual.samples import write_survey


def prepare():
    Table({"POS": np.ones((2, 3)), "MASS": [1e12, 1e14]}).write("box.h5", path="halos")
    write_survey("NGC.fits", 5, 1)
    write_survey("SGC.fits", 5, 2)
