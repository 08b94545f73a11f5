"""Correlation functions without bins, and the BAO scale. `docs/continuous.md` is the manual."""

from covflow.reduce.bao_fits import fit_bao, fit_bao_chi2
from covflow.reduce.bao_model import bao_basis, bao_derivatives
from covflow.reduce.bases import Basis, splines, tabulated, top_hats
from covflow.reduce.continuous import amplitudes, analytic_terms, continuous_xi

__all__ = [
    "Basis",
    "amplitudes",
    "analytic_terms",
    "bao_basis",
    "bao_derivatives",
    "continuous_xi",
    "fit_bao",
    "fit_bao_chi2",
    "splines",
    "tabulated",
    "top_hats",
]
