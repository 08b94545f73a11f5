"""What a fit needs and gives: precision matrices, likelihoods and parameter errors."""
