"""SPEDEN: the electron density of a single particle from its diffraction shots."""

__version__ = "1.0.0"
