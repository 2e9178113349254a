"""Arrays that are split over ranks, to and from one file.

`slab_hdf5` writes and reads the slabs, through `hdf5_access`. `checksums` sums them whatever the split.
"""
