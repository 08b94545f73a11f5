"""Drawing points: the built-in mock generators, and subsets of the randoms."""
