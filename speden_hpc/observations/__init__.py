"""Detector geometry, shots, observations, merging, and their split over ranks."""
