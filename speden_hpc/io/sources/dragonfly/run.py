"""What only a whole run tells of its shots: backgrounds, the blacklist, and one scale for all detectors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Origin, SparseFrames
from speden_hpc.io.containers.open_array import open_array
from speden_hpc.io.frames.calibrate.extras import Extras
from speden_hpc.io.frames.orientation_tables import Orientations, open_table
from speden_hpc.io.frames.shot_selection import chosen_shots
from speden_hpc.io.frames.stack import Stack, one_for_all_frames
from speden_hpc.io.sources.dragonfly.config import Run
from speden_hpc.settings.data import DataSettings

SAMPLED_SHOTS = 256
"""For each detector. A shot's scale follows its photons closely, so few are needed."""
SHELLS = 64
"""Of |s|, out to the edge of the widest detector."""


def _with_background(stack: Stack, path: str | None) -> Stack:
    """`emc` takes the expected photons of each pixel from a dataset /background, or from raw float64."""
    if path is None or stack.detector is None:
        return stack
    values = one_for_all_frames(open_array(path, ("background",), stack.shape), stack.shape)
    return replace(
        stack,
        detector=replace(stack.detector, background=values),
        files=(*stack.files, path),
        notes=(*stack.notes, f"The background in {path} is added to the model (data.background)."),
    )


def _blacklisted(path: str, count: int) -> Array:
    listed = open_table(path).columns([0])[:, 0] != 0
    if len(listed) != count:
        raise InputError(
            f"{path} has {len(listed)} lines but the run has {count} shots.\nGive the blacklist of this run."
        )
    return listed


def _choosing_others(path: str, listed: Array, options: DataSettings) -> DataSettings:
    """Settings that choose only the shots that are not `listed`."""
    kept = np.zeros(len(listed), bool)
    kept[chosen_shots(path, [Origin(path, len(listed))], options)] = True
    ranges = np.flatnonzero(np.diff(kept & ~listed, prepend=False, append=False)).reshape(-1, 2)
    if not len(ranges):
        raise InputError(f"{path} leaves out every chosen shot.\nChoose other shots, or correct it.")
    return options.model_copy(
        update={"shots": ",".join(f"{start}:{stop}" for start, stop in ranges.tolist())}
    )


def _photons(stack: Stack, shot: int) -> Array:
    frame = stack.read(shot, shot + 1)
    if not isinstance(frame, SparseFrames):
        return np.nan_to_num(frame.ravel().astype(float), posinf=0, neginf=0)
    inside = (frame.pixels >= 0) & (frame.pixels < stack.pixels)  # others are refused when the shot is used
    return np.bincount(frame.pixels[inside], frame.counts[inside], stack.pixels)


def _radial_sums(stack: Stack, shots: Array, scales: Array, s_max: float) -> Array:
    """(2, SHELLS): these shots' photons above the background, and what multiplies |F|² to give them."""
    detector = stack.detector
    assert detector is not None
    photons = np.zeros(stack.pixels)
    for shot in shots.tolist():
        photons += _photons(stack, shot)
    if detector.background is not None:
        photons -= len(shots) * detector.background
    shells = np.linalg.norm(detector.vectors, axis=1) * (SHELLS / s_max)
    good = detector.good & (shells < SHELLS) & np.isfinite(photons + detector.response)
    weights = (photons, scales.sum() * detector.response)
    return np.array([np.bincount(shells[good].astype(int), each[good], SHELLS) for each in weights])


def _brightness_ratio(own: Array, reference: Array) -> float | None:
    """The median over the shells that both cover, so that one cut by a beamstop or an edge does not count."""
    shared = (own > 0).all(0) & (reference > 0).all(0)
    if not shared.any():
        return None
    ratios = (own[0] / own[1] * reference[1] / reference[0])[shared]
    weights = np.sqrt(np.minimum(own[0], reference[0])[shared])
    return float(np.quantile(ratios, 0.5, weights=weights, method="inverted_cdf"))


def _on_one_scale(found: Orientations, stacks: Sequence[Stack], groups: Sequence[object]) -> Orientations:
    """`emc` scales each shot against the mean of its own detector; `groups` names each stack's.

    Shots in random orientations have the same mean intensity in a shell of |s| on any detector.
    Comparing the detectors there gives the factor between their scales.
    """
    firsts = np.cumsum([0, *(stack.count for stack in stacks)])
    if found.scales is None or len(set(groups)) < 2 or firsts[-1] != len(found.scales):
        return found
    scales = found.scales.copy()
    usable = (scales > 0) & (scales < np.inf) & (True if found.usable is None else found.usable)
    detectors = [stack.detector for stack in stacks if stack.detector is not None]
    s_max = max(np.linalg.norm(each.vectors[each.good], axis=1).max(initial=0) for each in detectors)
    stack_of = np.repeat(np.arange(len(stacks)), np.diff(firsts))
    reference = None
    factors = []
    for group in dict.fromkeys(groups):
        members = np.array([own == group for own in groups])[stack_of]
        shots = np.flatnonzero(members & usable)
        if not shots.size:
            continue
        shots = shots[:: -(-len(shots) // SAMPLED_SHOTS)]
        sums = np.zeros((2, SHELLS))
        for index in np.unique(stack_of[shots]).tolist():
            own = shots[stack_of[shots] == index]
            sums += _radial_sums(stacks[index], own - firsts[index], scales[own], s_max)
        factor = 1.0 if reference is None else _brightness_ratio(sums, reference)
        if factor is None:
            note = f"The detectors of {found.name} share no shell of |s|, so its scales are not used."
            return replace(found, scales=None, notes=(*found.notes, note))
        scales[members] *= factor
        sums[1] *= factor
        reference = sums if reference is None else reference + sums
        factors.append(f"{factor:.3g}")
    note = f"Dragonfly scales each detector apart. Their scales are multiplied by {', '.join(factors)}."
    return replace(found, scales=scales, notes=(*found.notes, note))


def completed(run: Run, stacks: Sequence[Stack], extras: Extras) -> tuple[list[Stack], Extras, DataSettings]:
    """The run's stacks, orientations and settings, with all that its config.ini adds to them."""
    if len(stacks) != len(run.photons):
        raise InputError(
            f"{stacks[0].name} or another photon file of the run holds several data sets.\n"
            "Give the frames as the input, with --detector."
        )
    stacks = [_with_background(*pair) for pair in zip(stacks, run.backgrounds, strict=True)]
    count = sum(stack.count for stack in stacks)
    found = extras.orientations
    options = run.options
    from_dragonfly = found is not None and found.numbers is None
    found = found and found.for_shots(count)
    if run.blacklist is not None:
        listed = _blacklisted(run.blacklist, count if found is None else len(found.quaternions))
        if found is None:
            options = _choosing_others(run.blacklist, listed, options)
        else:
            found = replace(found, usable=~listed if found.usable is None else found.usable & ~listed)
        note = f"Left out the {listed.sum()} shots in {run.blacklist}."
        stacks[0] = replace(
            stacks[0], files=(*stacks[0].files, run.blacklist), notes=(*stacks[0].notes, note)
        )
    if found is not None and from_dragonfly:
        found = _on_one_scale(found, stacks, run.scale_groups)
    return stacks, replace(extras, orientations=found), options
