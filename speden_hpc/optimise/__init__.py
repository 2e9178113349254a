"""Minimisers and the phase search."""
