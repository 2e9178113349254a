"""From stored numbers to photons or intensities: masks, dark, threshold and gain."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Quantity, SparseFrames
from speden_hpc.io.frames.stack import Reader, Stack
from speden_hpc.settings.data import DataSettings

ROUNDING = 1e-6
"""The relative error that dividing by the gain leaves in single precision."""


def gather(read: Reader, shots: Array) -> Array:
    """(F, P) for increasing shot numbers, with one read for each unbroken run of them."""
    runs = np.split(shots, np.flatnonzero(np.diff(shots) > 1) + 1)
    parts = [read(int(run[0]), int(run[-1]) + 1).reshape(len(run), -1) for run in runs]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def cropped(frames: Array, pixels: Array | None) -> Array:
    return frames if pixels is None else frames.take(pixels, axis=-1)


def masked(stack: Stack, shots: Array, stored: Array, pixels: Array | None = None) -> Array:
    """For all pixels or for these: true where the masks, or the file's own limits, leave a value out."""
    missing = np.zeros((len(stored), stored.shape[1] if pixels is None else len(pixels)), bool)
    if stack.good is not None:
        missing |= ~cropped(stack.good, pixels)
    if stack.bad is not None:
        missing |= cropped(gather(stack.bad, shots), pixels)
    for test in stack.out_of_range:
        missing |= cropped(test(stored), pixels)
    return missing


def keep_entries(frames: SparseFrames, keep: Array) -> SparseFrames:
    kept = np.concatenate([[0], np.cumsum(keep)])
    return SparseFrames(kept[frames.offsets], frames.pixels[keep], frames.counts[keep])


@dataclass(frozen=True)
class CalibratedFrames:
    """A stack's frames as the settings would have them."""

    stack: Stack
    options: DataSettings
    quantity: Quantity | None = None
    """None while it is being worked out."""
    unit: float = 1.0
    """Divides values that single precision could not hold."""

    @property
    def has_sigmas(self) -> bool:
        return self.stack.sigmas is not None and self.options.sigma == "file"

    def _gains(self, shots: Array) -> Array | float | None:
        if self.options.gain is not None or self.stack.gains is None:
            return self.options.gain
        return self.stack.gains[shots, None]

    def exact(self, shots: Array, pixels: Array | None = None) -> Array:
        """(F, P) in floating point, with NaN for every missing or masked value."""
        stack = self.stack
        threshold = self.options.threshold
        gains = self._gains(shots)
        uncropped = gather(stack.dense, shots)
        stored = cropped(uncropped, pixels)
        with np.errstate(all="ignore"):
            values = stored.astype(float if stored.dtype == float else np.float32)
            if stack.dark is not None:
                values -= cropped(gather(stack.dark, shots), pixels)
            missing = (
                ~np.isfinite(values) | masked(stack, shots, uncropped, pixels) | stack.flags.pixels(stored)
            )
            missing[stack.flags.frames(uncropped)] = True
            dim = None if threshold is None else (values < threshold) | (values <= 0)
            if gains is not None:
                values /= gains
                whole = np.rint(values)  # the division must not spoil exact multiples of the gain
                np.copyto(values, whole, where=np.abs(values - whole) <= ROUNDING * whole)
            if dim is not None:
                values = np.where(dim, 0, values if gains is None else np.maximum(np.rint(values), 1))
        if self.quantity == "amplitude":
            missing |= values < 0
        np.copyto(values, np.nan, where=missing)
        return values

    def dense(self, shots: Array, pixels: Array | None = None) -> tuple[Array, Array | None]:
        """Frames and their standard deviations, as a batch holds them."""
        values = self.exact(shots, pixels)
        sigmas = None
        if self.quantity == "counts" and (wrong := (values < 0) | (np.floor(values) < values)).any():
            frame, pixel = np.argwhere(wrong)[0]
            raise InputError(
                f"{self.stack.name}, shot {shots[frame]}: {values[frame, pixel]:g} is not a photon count."
                "\nUse --set data.quantity=intensity, or convert with data.gain and data.threshold."
            )
        with np.errstate(all="ignore"):
            frames = (values if self.unit == 1 else values / self.unit).astype(np.float32, copy=False)
            if self.has_sigmas and self.stack.sigmas is not None:
                gains = self._gains(shots)
                sigmas = cropped(gather(self.stack.sigmas, shots), pixels)
                sigmas = sigmas / self.unit / (1 if gains is None else gains)
                sigmas = usable_sigmas(frames, sigmas.astype(np.float32))
        frames[np.isinf(frames)] = np.nan
        return frames, sigmas

    def sparse(self, shots: Array) -> SparseFrames:
        frames = self.stack.read(int(shots[0]), int(shots[-1]) + 1)
        assert isinstance(frames, SparseFrames)
        if len(shots) < len(frames.offsets) - 1:
            wanted = np.zeros(len(frames.offsets) - 1, bool)
            wanted[shots - shots[0]] = True
            frames = keep_entries(frames, np.repeat(wanted, np.diff(frames.offsets)))
            frames = SparseFrames(frames.offsets[[*(shots - shots[0]), -1]], frames.pixels, frames.counts)
        pixels, counts = frames.pixels, frames.counts
        most = self.stack.pixels
        if pixels.size and (pixels.min() < 0 or pixels.max() >= most or counts.min() < 0):
            entry = int(np.argmax((pixels < 0) | (pixels >= most) | (counts < 0)))
            shot = shots[np.searchsorted(frames.offsets, entry, "right") - 1]
            raise InputError(
                f"{self.stack.name}, shot {shot}: {counts[entry]:g} photons in pixel {pixels[entry]}, but "
                f"the detector has pixels 0 to {most - 1} and counts cannot be negative.\n"
                "Write the file again, or leave that shot out with --set data.shots=..."
            )
        return frames


def usable_sigmas(frames: Array, sigmas: Array) -> Array:
    """σ = √count is zero for an empty pixel, which is still a measurement: it gets the frame's least σ."""
    usable = (sigmas > 0) & (sigmas < np.inf)
    least = np.where(usable, sigmas, np.inf).min(axis=1, keepdims=True)
    frames[~usable & ~((sigmas == 0) & (frames == 0))] = np.nan
    return np.where(usable, sigmas, np.where(least < np.inf, least, 1)).astype(np.float32)
