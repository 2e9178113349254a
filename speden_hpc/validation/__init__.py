"""Alignment, averaging, and the measures of a map's quality."""
