"""The files that [reduce] names, and whether they go with the bins."""

from dataclasses import dataclass

import xarray as xr

from covflow.analysis.derivative_file import DerivativeFile
from covflow.catalogs.survey.power_spectrum import Spectrum
from covflow.catalogs.survey.spectrum_file import read_spectrum
from covflow.errors import InputError
from covflow.store.results import open_covariance, open_fractions
from covflow.workflow.reduce_settings import ReduceSettings


@dataclass(frozen=True)
class Inputs:
    settings: ReduceSettings
    derivatives: DerivativeFile | None
    spectrum: Spectrum | None
    reference: xr.Dataset | None
    triplets: xr.Dataset | None

    @classmethod
    def read(cls, settings: ReduceSettings) -> "Inputs":
        return cls(
            settings,
            DerivativeFile.read(settings.derivatives) if settings.derivatives else None,
            read_spectrum(settings.spectrum) if settings.spectrum else None,
            open_covariance(settings.reference) if settings.reference else None,
            open_fractions(settings.triplets) if settings.triplets else None,
        )

    def check_part(self, bins: xr.Dataset) -> None:
        """Refuse files too short for `bins`, which may be one of several statistics."""
        if self.derivatives:
            self.derivatives.check_part(bins)
        if self.reference is not None and self.reference.sizes["bin"] < bins.sizes["bin"]:
            self._check_reference(bins.sizes["bin"])

    def check_size(self, bins: int) -> None:
        """Refuse files that do not go with the whole data vector, by their size alone."""
        self._check_reference(bins)
        if self.derivatives:
            self.derivatives.check_size(bins)

    def derivatives_on(self, bins: xr.Dataset) -> xr.DataArray | None:
        """The user's derivatives, once all the files are known to go with the whole data vector."""
        self._check_reference(bins.sizes["bin"])
        if self.derivatives is None:
            return None
        table, stated = self.derivatives.on(bins), self.settings.n_parameters
        if stated not in (None, table.sizes["parameter"]):
            raise InputError(
                f"n_parameters is {stated}, but {self.derivatives.path} has "
                f"{table.sizes['parameter']} columns of derivatives. Leave n_parameters out."
            )
        return table

    def _check_reference(self, bins: int) -> None:
        if self.reference is not None and self.reference.sizes["bin"] != bins:
            raise InputError(
                f"reference {self.settings.reference} has {self.reference.sizes['bin']} bins, but "
                f"the statistic has {bins}. Put both on the same bins."
            )
