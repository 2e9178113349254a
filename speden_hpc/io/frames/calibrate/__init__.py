"""The calibrate step: from stored numbers to photons or intensities, with NaN where nothing was measured.

`masks` adds the masks to a `Stack`. `frame_statistics` decides from a sample of the frames whether the
values are photon counts. `pixel_values` then converts any frames on demand.
"""
