"""The files of other programs, in and out: pair counts, tables of ξ and covariances."""
