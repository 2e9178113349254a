"""One frame of an integrating detector, made fit for the Poisson likelihood with no threshold.

Photon noise plus read noise is close to photon noise on a pedestal (Snyder et al., 1993). So each
tile's offset is replaced by that pedestal, which the model then carries as background.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Batch, Detector, Shots
from speden_hpc.observations.from_frames import dense_values, photon_value
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.ccd_noise import CcdNoise, ccd_noise
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.store import Store
from speden_hpc.settings.run import Settings

NOT_PHOTONS = 2.0
"""Whole numbers are taken for detector units if their noise is this far from that of photon counts."""
UNCALIBRATED = "uncalibrated pattern"
"""In the store of a run that release 1.0 started, which took a pattern's values as they were."""


def as_started(settings: Settings, store: Store) -> Settings:
    if UNCALIBRATED not in store:
        return settings
    return settings.model_copy(
        update={"read": settings.read.model_copy(update={"fit_pattern_background": False})}
    )


def calibrated(team: Team, shots: Shots, settings: Settings) -> tuple[Shots, float | None]:
    """The shots, and what one photon reads as if they are not counts and their values tell. Collective."""
    if settings.data.quantity is not None:
        return shots, None
    photon = team.on_root(lambda: photon_value(shots))
    if photon is not None:
        log.info("Judged by the zeros, one photon reads as %.3g, and the noise is taken from that.", photon)
        return shots, photon
    noise = team.on_root(lambda: _noise_of(shots, settings)) if _is_raw_pattern(shots, settings) else None
    if noise is None:
        return shots, None
    log.info("Judged by the noise between neighbouring pixels, one photon reads as %.3g.", noise.gain)
    if noise.offsets.any():
        offsets = ", ".join(f"{offset:.3g}" for offset in noise.offsets.ravel())
        log.info("The dark levels of the detector's tiles, %s, are taken off.", offsets)
    return _on_pedestal(shots, noise), noise.gain


def _is_raw_pattern(shots: Shots, settings: Settings) -> bool:
    """Whether this is one pattern whose background the user has left to the program."""
    return (
        shots.layout == "pattern"
        and shots.detector.picture is not None
        and shots.quantity != "amplitude"
        and not shots.has_sigmas
        and settings.data.threshold is None
        and settings.read.fit_pattern_background is not False
    )


def _noise_of(shots: Shots, settings: Settings) -> CcdNoise | None:
    batch = next(iter(shots.batches(0, 1)))
    detector = batch.detector
    if settings.size is None or detector.picture is None:
        return None
    good = np.flatnonzero(detector.good)
    picture = np.full(_shape(detector), np.nan)
    picture[tuple(detector.picture[good].T)] = dense_values(batch, good, slice(0, 1))[0]
    noise = ccd_noise(picture, 1 / (settings.size * _pixel_width(detector)))
    if noise is None or (shots.quantity == "counts" and _is_photon_noise(noise)):
        return None
    if detector.background is not None:  # it holds the offsets, and leaves only the gain to be found
        return CcdNoise(noise.gain, np.zeros((1, 1)), 0.0)
    return noise


def _is_photon_noise(noise: CcdNoise) -> bool:
    return noise.gain < NOT_PHOTONS and noise.offsets.min() <= NOT_PHOTONS * noise.floor_variance + 1


def _shape(detector: Detector) -> tuple[int, ...]:
    assert detector.picture is not None
    return tuple(detector.picture.max(0) + 1)


def _pixel_width(detector: Detector) -> float:
    """In s: the usual distance between good pixels that follow each other."""
    return float(np.median(np.linalg.norm(np.diff(detector.vectors[detector.good], axis=0), axis=1)))


def _on_pedestal(shots: Shots, noise: CcdNoise) -> Shots:
    def with_pedestal(detector: Detector) -> Detector:
        if not noise.pedestal:
            return detector
        return replace(detector, background=np.full(len(detector.good), noise.pedestal))

    def shifted(batch: Batch) -> Array:
        detector = batch.detector
        assert detector.picture is not None
        offsets = noise.offset_picture(_shape(detector))[tuple(detector.picture.T)]
        values = dense_values(batch, np.arange(len(detector.good)), slice(0, len(batch)))
        return (values - offsets + noise.pedestal).astype(np.float32)

    def batches(start: int, stop: int) -> Iterator[Batch]:
        for batch in shots.batches(start, stop):
            yield replace(batch, frames=shifted(batch), detector=with_pedestal(batch.detector))

    return replace(shots, quantity="intensity", detector=with_pedestal(shots.detector), batches=batches)
