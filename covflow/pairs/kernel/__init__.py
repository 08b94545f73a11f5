"""All that numba compiles into the pair counter.

The compiled code is cached under a digest of this folder, so a piece of it belongs here.
"""
