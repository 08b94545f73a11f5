"""From mock galaxy catalogues to the covariance of the two-point correlation function."""

import importlib
import sys

import lazy_loader

# The public names are listed in __init__.pyi and imported on first use, so that the command
# line and a script that only counts pairs do not wait for dask, astropy and matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _dataset_html(dataset: object) -> str:
    return importlib.import_module("covflow.report.notebook").dataset_html(dataset)


# Results stay plain Datasets, so it is the notebook that is told how to show them.
if "IPython" in sys.modules and (_shell := sys.modules["IPython"].get_ipython()):
    _formatter = _shell.display_formatter.formatters["text/html"]
    _formatter.for_type_by_name("xarray.core.dataset", "Dataset", _dataset_html)
