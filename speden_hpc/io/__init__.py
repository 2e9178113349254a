"""Reading and writing files. Nothing here knows about solving, and the readers of shots never communicate.

    open_shots, from_arrays   The way in: file names or arrays, with the `[data]` settings, to `Shots`.
    open_hits                 The way in for files of hits.
    scan/                     The way in for a scan through a Bragg peak.
    sources/                  One reader for each program's files. Each makes a `Stack` of a file.
    frames/                   What all formats share: calibrating the stacks and locating their pixels.
    files/                    Models, maps and results.
    containers/               Arrays and tables in HDF5, NumPy, TIFF, text and other files.

The docstring of `frames` draws the three steps from a file to its shots: read, calibrate, locate.
"""
