"""Our versions of the paper's figures."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from benchmarks.paper.atoms import MISSING, PATTERNS, SAMPLINGS, TARGETS, Rows
from speden_hpc.particle.atoms import Atoms
from speden_hpc.particle.density_map import DensityMap

MEASURES = {
    "rms": ("RMS (Eq. 11)", 0.2),
    "phase_error": ("phase difference (°)", 20),
    "count_error": ("count error (electrons)", 0.2),
}
"""With the paper's pass marks."""
REFERENCES = {"partial model": "C3", "integer hkl": "C2", "fractional hkl": "C1"}


def _panels(count: int, height: float = 3.0) -> tuple[Figure, list[Axes]]:
    figure = Figure((3.2 * count, height), layout="constrained")
    return figure, list(figure.subplots(1, count))


def _save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=72, metadata={"Software": None})


def _curve(axes: Axes, x: tuple[int, ...], rows: list, measure: str, colour: str, label: str) -> None:
    """A dot for each molecule, and a line through their medians."""
    values = np.array([[getattr(each, measure) for each in row] for row in rows])
    axes.plot(x, values, ".", color=colour, alpha=0.6)
    axes.plot(x, np.median(values, 1), color=colour, label=label)


def _finish(axes: Axes, x: tuple[int, ...], name: str, measure: str) -> None:
    label, mark = MEASURES[measure]
    axes.axhline(mark, color="grey", linestyle=":", label="pass mark")
    axes.set(xlabel=name, ylabel=label, ylim=(0, None))
    axes.set_xticks(x, map(str, x))
    axes.minorticks_off()


def missing_atoms(rows: Rows, path: Path) -> None:
    figure, panels = _panels(3)
    for axes, measure in zip(panels, MEASURES, strict=True):
        for number, target in enumerate(TARGETS):
            _curve(
                axes,
                MISSING,
                [rows[f"{target}, {n} missing"] for n in MISSING],
                measure,
                f"C{number}",
                target,
            )
        _finish(axes, MISSING, "atoms missing", measure)
    panels[0].legend(frameon=False)
    _save(figure, path)


def completeness(table: dict[int, list[float]], path: Path) -> None:
    figure, (left, right) = _panels(2)
    counts, *shares = np.array(list(table.values())).T
    for sampling, share in zip(SAMPLINGS, shares, strict=True):
        left.semilogx(
            PATTERNS, 100 * share, ".-", label=f"{1 / sampling:g}/a" if sampling <= 1 else f"1/{sampling}a"
        )
    left.plot(4, 14, "kx", label="the paper")
    left.set(ylabel="completeness (%)", ylim=(0, 102))
    figure.legend(frameon=False, fontsize=8, loc="outside upper center", ncols=5)
    right.semilogx(PATTERNS, counts, "k.-")
    right.set_ylabel("observations")
    for axes in (left, right):
        axes.set_xlabel("patterns")
        axes.set_xticks(PATTERNS, map(str, PATTERNS))
        axes.minorticks_off()
    _save(figure, path)


def patterns(rows: Rows, path: Path) -> None:
    figure, panels = _panels(3)
    for axes, measure in zip(panels, MEASURES, strict=True):
        axes.set_xscale("log")
        _curve(
            axes, PATTERNS, [rows[f"{n} pattern{'s' * (n > 1)}"] for n in PATTERNS], measure, "C0", "patterns"
        )
        for name, colour in REFERENCES.items():
            level = np.median([getattr(each, measure) for each in rows[name]])
            axes.axhline(level, color=colour, linestyle="--", label=name)
        _finish(axes, PATTERNS, "patterns", measure)
    panels[2].legend(frameon=False, fontsize=8, loc="center right")
    _save(figure, path)


def pictures(maps: dict[str, DensityMap], half_width: float, path: Path, balls: Atoms | None = None) -> None:
    """Side by side and on one scale of length, after the true `balls` if there are any."""
    figure, panels = _panels(len(maps) + (balls is not None), 3.7)
    if balls is not None:
        for place in balls.positions:
            panels[0].add_patch(Circle(place[:2], balls.ball_radius, color="black"))
        panels[0].set_title("the balls")
    for axes, (name, density) in zip(panels[-len(maps) :], maps.items(), strict=True):
        low = density.origin - density.voxel / 2
        high = low + density.voxel * density.values.shape
        axes.imshow(
            density.values[:, :, 0].T, "gray_r", origin="lower", extent=(low[0], high[0], low[1], high[1])
        )
        axes.set_title(name)
    for axes in panels:
        axes.set(
            xlim=(-half_width, half_width), ylim=(-half_width, half_width), xticks=[], yticks=[], aspect=1
        )
    _save(figure, path)
