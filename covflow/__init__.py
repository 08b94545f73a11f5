"""From mock galaxy catalogues to the covariance of the two-point correlation function."""

import lazy_loader

# The public names are listed in __init__.pyi and imported on first use, so that the command
# line and a script that only counts pairs do not wait for dask, astropy and matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
