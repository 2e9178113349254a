"""Known particles and their diffraction shots, with the flaws of a real experiment.

`molecules` and `solids` make a particle, and `assembly` repeats it under a point group. An `Experiment`
says what is asked, and `Setup` works out the detector from it. `shot_truth` draws what happens in each
shot, and `flaws` models the junk and the stray light. `Simulation` turns all of these into frames, block
by block; `sparse_photons` is its fast path for weak shots.
"""
