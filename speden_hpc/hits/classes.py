"""Class averages of the hits: frames that are alike but for a rotation about the beam."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array

CLASSES = 8
ROUNDS = 8
ANGLES = 48


@dataclass(frozen=True)
class Average:
    picture: Array
    members: int


def class_averages(pictures: Array, rng: np.random.Generator) -> list[Average]:
    """By k-means on (F, side, side) pictures with the beam in the middle and NaN in the gaps."""
    count, half = len(pictures), pictures.shape[1] // 2
    radii, angles = np.arange(1, half + 1)[:, None], np.arange(ANGLES) * np.pi / ANGLES
    steps = np.rint([radii * np.sin(angles), radii * np.cos(angles)]).astype(int)
    pictures = pictures / np.maximum(np.nansum(pictures, (1, 2), keepdims=True), 1e-30)
    rings = _mean(np.array([pictures[:, half + k * steps[0], half + k * steps[1]] for k in (1, -1)]), 0)
    rings = np.sqrt(
        np.maximum(np.where(np.isnan(rings), np.nan_to_num(_mean(rings, 2))[..., None], rings), 0)
    )
    spectra = np.fft.rfft(rings * np.sqrt(radii))
    centres = spectra[rng.choice(count, min(CLASSES, -(-count // 4)), replace=False)]
    for _ in range(ROUNDS):
        overlaps = np.fft.irfft(np.einsum("frk,crk->fck", spectra, centres.conj(), optimize=True))
        norms = (np.fft.irfft(centres) ** 2).sum((1, 2))
        labels, turns = np.divmod((overlaps - norms[:, None] / 2).reshape(count, -1).argmax(1), ANGLES)
        aligned = (
            spectra * np.exp(2j * np.pi * np.outer(turns, np.arange(spectra.shape[2])) / ANGLES)[:, None]
        )
        centres = np.array([aligned[labels == label].mean(0) for label in np.unique(labels)])
    turned = np.array(
        [_turned(each, turn * np.pi / ANGLES) for each, turn in zip(pictures, turns, strict=True)]
    )
    found = [Average(_mean(turned[labels == k], 0), int(np.sum(labels == k))) for k in np.unique(labels)]
    return sorted(found, key=lambda each: -each.members)


def _mean(values: Array, axis: int) -> Array:
    known = np.isfinite(values).sum(axis)
    return np.nansum(values, axis) / np.where(known, known, np.nan)


def _turned(picture: Array, angle: float) -> Array:
    half = len(picture) // 2
    rows, columns = np.indices(picture.shape) - half
    places = (columns + 1j * rows) * np.exp(1j * angle)
    rows, columns = (
        np.clip(np.rint(each), -half, half).astype(int) + half for each in (places.imag, places.real)
    )
    return np.where(np.abs(places) <= half, picture[rows, columns], np.nan)
