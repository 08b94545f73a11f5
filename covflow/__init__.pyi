from .catalogs.catalog import Catalog as Catalog
from .errors import CovflowWarning as CovflowWarning
from .errors import InputError as InputError
from .pairs.bins import Bins as Bins
from .pairs.count import count_pairs as count_pairs
