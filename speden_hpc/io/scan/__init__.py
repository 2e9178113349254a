"""A scan through a Bragg peak, from the files of a beamline to `Shots`.

    frames.py     calibrates the frames and keeps a window round the peak (`fields.py`, `bad_pixels.py`)
    peak.py       finds the peak's centre and width, and the even background
    spots.py      masks the spots of other crystals
    geometry.py   places each pixel, by the header or by the diffractometer's circles (`spec.py`,
                  `motors.py`, and `beamline.py` with the tables in `beamlines/`)
    sampling.py   measures the pixels' scattering vectors from the peak, and decides how far out to go
    parts.py      crops the frames to that, and yields them with their exposure (`monitor.py`)
    several.py    tells the parts of one scan from several scans
    open_scan.py  takes each scan through these steps

The result has the layout of a volume: each frame is a part whose pixels have their own scattering vectors,
measured from the peak in the crystal's frame. Nothing is resampled, and the solver needs no special case.
"""
