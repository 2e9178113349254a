"""What a mask's values mean: which side is the bad one, and which bits exclude a pixel.

Programs disagree on both, and few files say. Where the writer is not known, the frames are asked.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.lazy_array import Stored
from speden_hpc.io.containers.limits import BATCH_VALUES
from speden_hpc.io.frames.calibrate.masks import Rule, by_bits, with_mask
from speden_hpc.io.frames.flags import Flags
from speden_hpc.io.frames.stack import Stack, frame_reader, is_constant
from speden_hpc.settings.data import DataSettings

Marks = Literal["bad", "good"]

ALL_BITS = 0xFFFF_FFFF
SAMPLE_FRAMES = 8
CLEAR_MAJORITY = 0.7
"""Most pixels are good, so a mask that marks this share of them marks the good ones."""
FEWEST_LIT = 20
"""Pixel values above zero on one side of a mask, with none on the other, that settle which is good."""
OUTLYING = 3.0
"""Marked pixels read wrongly if they differ this many times more from their neighbours than others do."""
FEWEST_OUTLYING = 5


@dataclass(frozen=True)
class Convention:
    """The bits of one program's or facility's masks."""

    name: str
    bad: int
    harmless: int = 0
    """Bits that describe a pixel without faulting it."""


CXI = Convention("CXI", 0x69F, 0x11000)
"""Harmless: signal above the background, and inside the support."""
CHEETAH = Convention("Cheetah", CXI.bad | 0x9040, 0x6920)
"""Bad too: to be ignored, failed correction, and in the jet. Harmless: marks for peaks and corrections."""
CONDOR = Convention("Condor", CXI.bad | 0x1000, ALL_BITS)
"""Bad too: failed correction."""
NEXUS = Convention("NeXus", 0xFFFF, 0xFFFF_0000)
"""The upper half describes a pixel, as bit 31 does an interpolated one."""
EUROPEAN_XFEL = Convention("the European XFEL", ALL_BITS)
DRAGONFLY = Convention("Dragonfly", 0x2, 0x1)
"""1 marks a good pixel that is not used for orienting."""


def _sampled_shots(stack: Stack) -> list[int]:
    number = min(stack.count, SAMPLE_FRAMES, max(1, 2 * BATCH_VALUES // stack.pixels))
    return np.linspace(0, stack.count - 1, number).round().astype(int).tolist()


def _mask_sample(stack: Stack, mask: Stored) -> Array:
    """(1, P) for a mask that serves all frames, and otherwise that of each sampled frame."""
    read = frame_reader(mask, stack.count, stack.shape)
    shots = [0] if is_constant(mask, stack.count, stack.shape) else _sampled_shots(stack)
    return np.concatenate([read(shot, shot + 1) for shot in shots])


def _frame_sample(stack: Stack) -> Array:
    """(F, P), with zero for what is plainly no measurement."""
    stored = np.concatenate([stack.dense(shot, shot + 1) for shot in _sampled_shots(stack)])
    return np.where(np.isfinite(stored) & ~Flags(type_limits=True).pixels(stored), stored, 0)


def _marks_by_signal(stack: Stack, marked: Array) -> Marks | None:
    """If all the signal lies on one side of the mask, that side is the good one."""
    if stack.entries is not None or marked.all() or not marked.any():
        return None
    lit = _frame_sample(stack) > 0
    inside = np.sum(lit & marked)
    outside = np.sum(lit & ~marked)
    if min(inside, outside) > 0 or max(inside, outside) < FEWEST_LIT:
        return None
    return "good" if inside else "bad"


def by_polarity(
    stack: Stack, mask: Stored, marks: Marks | None, bad_by_format: bool = False
) -> tuple[Rule, str]:
    """For a mask of zeros and other values. `marks` is what the user says that the others mark."""
    marked = _mask_sample(stack, mask.real()) != 0
    share = float(marked.mean())
    if marks is None and bad_by_format and (share <= 0.5 or share == 1):
        marks = "bad"
    marks = marks or _marks_by_signal(stack, marked)
    if marks is None and bad_by_format and share < CLEAR_MAJORITY:
        marks = "bad"
    if marks is None and share > 0.5 and (bad_by_format or share < CLEAR_MAJORITY):
        raise InputError(
            f"{mask.name} marks {share:.0%} of the pixels, which may be the good ones or the bad.\n"
            "Say which with --set data.mask_marks=good or --set data.mask_marks=bad."
        )
    marks = marks or ("bad" if share <= 0.5 else "good")
    note = f"{mask.name} marks {share:.1%} of the pixels, taken as the {marks} ones (data.mask_marks)."
    return (lambda values: values != 0) if marks == "bad" else (lambda values: ~(np.abs(values) > 0)), note


def _read_wrongly(stack: Stack, suspect: Array, clean: Array) -> bool:
    """Whether the suspect pixels stand out from their neighbours, as the clean ones do not."""
    if stack.entries is not None or len(stack.shape) < 2:
        return False
    frames = _frame_sample(stack).astype(float)
    sizes = np.abs(frames[frames != 0])
    levels = np.arcsinh(frames / (np.median(sizes) if sizes.size else 1))
    steps = (1, -1, stack.shape[-1], -stack.shape[-1])
    misfits = np.abs(levels - np.median([np.roll(levels, step, 1) for step in steps], axis=0))
    ours, others = (misfits[np.broadcast_to(where, misfits.shape)] for where in (suspect, clean))
    return len(ours) >= FEWEST_OUTLYING and len(others) > 0 and ours.mean() > OUTLYING * others.mean()


def _bit_list(bits: int) -> str:
    return ", ".join(str(bit) for bit in range(32) if bits >> bit & 1)


def _bad_bits(stack: Stack, sample: Array, convention: Convention) -> tuple[int, str]:
    """The bits that exclude a pixel, and a remark on any that the convention does not know."""
    bits = np.where(np.isfinite(sample), sample, 1).astype(np.int64) & ALL_BITS
    kept = bits & convention.bad == 0
    ignored = int(np.bitwise_or.reduce(bits[kept], axis=None))
    unknown = ALL_BITS & ~convention.harmless
    if not ignored & unknown:
        return convention.bad, ""
    if _read_wrongly(stack, kept & (bits & unknown != 0), bits == 0):
        remark = f" Bits {_bit_list(ignored)} mark pixels that read wrongly, so any bit counts as bad."
        return ALL_BITS, remark
    return convention.bad, (
        f" Bits {_bit_list(ignored)} are set too, and are ignored; if they mark bad pixels, give "
        f"--set data.mask_bits={ALL_BITS}."
    )


def by_convention(
    stack: Stack, mask: Stored, convention: Convention, bits: int | None, label: str
) -> tuple[Rule, str]:
    """For a mask of bits. `bits` are those that the user calls bad."""
    sample = _mask_sample(stack, mask.real())
    source = "as data.mask_bits says"
    remark = ""
    if bits is None:
        bits, remark = _bad_bits(stack, sample, convention)
        source = f"as in {convention.name} (data.mask_bits)" if bits == convention.bad else "(data.mask_bits)"
    rule = by_bits(bits)
    note = f"{label} leaves out {rule(sample).mean():.1%} of the pixels, by the bits {bits:#x} {source}."
    return rule, note + remark


def with_own_mask(stack: Stack, mask: Stored, convention: Convention | None, options: DataSettings) -> Stack:
    """A mask that came with the frames. One of only zeros and ones may be true at the good pixels.

    `convention` is None where a format leaves the polarity open.
    """
    if options.mask_bits == 0:
        return stack
    sample = _mask_sample(stack, mask.real())
    plain = options.mask_bits is None and convention in (None, CXI, NEXUS) and np.isin(sample, (0, 1)).all()
    marks = options.mask_marks if options.mask is None or convention is None else None
    if plain:
        bad_by_format = convention is not None and mask.dtype.kind != "b"
        rule, note = by_polarity(stack, mask, marks, bad_by_format)
    else:
        label = (
            f"The mask {mask.name.rsplit(':', 1)[-1]}"  # without the file, so that many files share a note
        )
        rule, note = by_convention(stack, mask, convention or CXI, options.mask_bits, label)
    return with_mask(stack, mask, rule).noting(note)
