"""Estimates of the covariance, their own noise, and whether they can be inverted."""
