import numpy as np
from astropy.table import Table


def prepare():
    Table({"POS": np.ones((2, 3)), "MASS": [1e12, 1e14]}).write("box.h5", path="halos")
