"""A tilt series: one specimen, turned about one axis. Its flaws are few numbers that all frames share.

series.py       recognises one, and applies its flaws to the shots
frames.py       holds the frames' pixels, split over the ranks
first_guess.py  the centre, the axis, the flux and the background, before there is a map
against_map.py  the same, against a map
"""
