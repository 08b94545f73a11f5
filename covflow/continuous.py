"""Correlation functions without bins, and the BAO scale; see docs/reference/continuous.md."""

from covflow.reduce.continuous.amplitudes import amplitudes, analytic_terms, continuous_xi
from covflow.reduce.continuous.bao_model import bao_basis, bao_derivatives
from covflow.reduce.continuous.bases import Basis, splines, tabulated, top_hats
from covflow.reduce.inference.bao_fits import fit_bao, fit_bao_chi2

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
