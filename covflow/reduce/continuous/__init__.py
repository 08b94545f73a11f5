"""ξ as the amplitudes of basis functions, in place of bins."""
