"""All that numba compiles into the pair counter.

There is one traversal, for every binning and weighting:

1. Each catalogue is sorted into a k-d tree with 16 points in a leaf. Leaves shrink where points are
   dense, so clusters, shells and scattered patches need no tuning.
2. For each leaf of first points, the second points within reach are copied into tiles, as float32
   offsets from the middle of the leaf.
3. For each first point, a vector pass keeps the points of the tile that are within reach. A second
   finds the bin of each pair, together with a bound on its rounding error.
4. The pairs whose bound touches an edge or the angular cut, about one in a thousand, are binned
   again in float64. This is why float32 costs no exactness.
5. A scalar pass adds the pairs to the histogram.

The compiled code is cached under a digest of this folder, so a piece of it belongs here.
"""
