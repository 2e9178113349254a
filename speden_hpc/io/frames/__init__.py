"""From the numbers in a file to `Shots`, in three steps that every format goes through.

                 read                 calibrate                       locate
    input file ───────► Stack ────────────────────► CalibratedFrames ────────► Geometry
                        the stored values and       what each pixel            where each pixel is
                        what the header says        measured, or NaN           in reciprocal space
                                                              └───── FileShots ─────┘
                                                                         │ batches(start, stop)
                                                                         ▼
                                                                Batch, with its Detector

read       A module of `io.sources` makes a `Stack` (`stack.py`) of each file. The frames stay in it.
calibrate  `calibrate/` applies masks, dark, gain and threshold, and leaves out what is no measurement.
locate     `locate/` gives each pixel its scattering vector and its response, from header and settings.

`build_shots.py` takes the stacks through the last two steps and joins the files into one data set.
`shot_selection.py` decides which shots are used, with the orientations from `orientation_tables.py`.
Opening looks at a sample of the frames. All others are read when `file_batches.py` is asked for a batch.
"""
