"""The locate step: the scattering vector and the response of each pixel.

`pixel_geometry` chooses the method. Flat panels at a known distance go to `panel_geometry`, and patterns
and volumes on a regular grid to `grid_geometry`. Both give a `Geometry`, which makes the `Detector` of any
shot. `binning` then joins neighbouring pixels. `typed_values` refuses settings that the method cannot use.
"""
