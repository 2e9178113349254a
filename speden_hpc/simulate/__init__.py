"""Molecules and their diffraction shots."""
