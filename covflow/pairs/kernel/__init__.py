"""All that numba compiles into the pair counter.

There is one traversal, for every binning and weighting:

1. Each catalogue is sorted into a k-d tree with 32 points in a leaf. Leaves shrink where points are
   dense, so clusters, shells and scattered patches need no tuning.
2. For each leaf of first points, the leaves within reach are listed. If the bins are wide, most of
   those are counted whole, by `shells.py`.
3. The points of the others are copied into tiles, as float32 offsets from the middle of the leaf.
   Those that the whole leaf can reach are the tile's core, and the rest are its rim.
4. For each first point, a vector pass keeps the core, and what is within reach of the rim. Two more
   find the bin of each pair, together with a bound on its rounding error.
5. The pairs whose bound touches an edge or the angular cut, about one in a thousand, are binned
   again in float64. This is why float32 costs no exactness.
6. A scalar pass adds the pairs to the histogram.

`patches.py` runs the same traversal with a histogram for each patch of the second points.

The compiled code is cached under a digest of this folder, so a piece of it belongs here.
"""
