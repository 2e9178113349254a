"""Orientations from nothing, by expectation and maximisation on the Poisson likelihood.

`find.find_orientations` is the entry. Frames are binned (`binning`), and enough of them are held in memory
(`working_set`). The `schedule` runs stages of rising resolution. Each step of a `stage` takes one minibatch:

1. `weights` tempers the counts by the error of the model;
2. `expectation` draws rotations from each shot's posterior, through `global_search` on `rings` and then
   `local_search` off the grid;
3. `comparison` finds the scales and the junk, and tallies the shots at their draws;
4. `model` fits the `intensity` and the background to the latest tallies, and `views` keeps the views even.

The `last_pass` then streams every shot past the model. Lengths of s are in Shannon pixels throughout.
"""
