"""The pieces of ξ in bins: estimators, projections, rebinning and the noise of the randoms."""
