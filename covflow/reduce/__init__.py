"""Estimators, covariances and their errors: xarray in, xarray out."""
