"""The calibrate step: from stored numbers to photons or intensities, with NaN where nothing was measured.

1. `extras` adds the user's mask and dark to each `Stack`. `mask_conventions` decides what a mask's values
   mean, and `masks` applies it.
2. `screening` finds flag values, filler frames and, with `dead_pixels`, zeros that are no measurements.
3. `frame_statistics` decides whether the values are photon counts.
4. `pixel_values` converts any frames on demand.

Steps 2 and 3 look only at the frames that `sampling` picks.
"""
