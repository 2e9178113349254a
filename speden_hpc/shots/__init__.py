"""The model of a shot, and its fit. Lengths of s are in Shannon pixels throughout.

    expected count = scale · exposure · intensity(size · (s + shift) @ R) + level · background

For some frames:

1. `binning` reads them, and `weights` tempers their working pixels by the intensity's error;
2. `posterior` places each under its prior. A given orientation is a narrow one. An unknown one is flat,
   and takes the search of `rotations/`. `newton` climbs the peaks in all of a shot's `unknowns`;
3. `comparison` sets them beside their prediction, and `junk` says which show no single particle.

`fitter` does all three. `survey` runs it on a sample, to learn the shots' `flaws` and their `background`, and
`refit` on every shot. Where no shot has an orientation, `ab_initio/` runs it to find an intensity.
"""
