"""A line search by bracketing and safeguarded cubic fits (Fletcher, Practical Methods of Optimization)."""

import math
from collections.abc import Callable
from typing import NamedTuple

DECREASE = 1e-4
"""ρ: the share of the first slope's promise that a step must keep."""
FLATNESS = 0.45
"""σ: how far the slope must have fallen. Under ½ the next direction descends; less costs evaluations."""
GROWTH, NEAR_MARGIN, FAR_MARGIN = 9.0, 0.1, 0.5
"""Fletcher's τ₁, τ₂ and τ₃."""
PATIENCE = 4
"""After so many evaluations a sufficient decrease will do: bounds put kinks in the line."""
MOST_EVALUATIONS = 50


class Point(NamedTuple):
    step: float
    cost: float
    slope: float


def search_line(evaluate: Callable[[float], Point], start: Point, step: float, noise: float) -> Point | None:
    """A point that passes the strong Wolfe test, or None if no step lowers the cost by more than `noise`.

    After `PATIENCE` evaluations a sufficient decrease will do. The point returned is the last one evaluated.
    """
    best, other = start, None
    for evaluation in range(MOST_EVALUATIONS):
        point = evaluate(step)
        lower = point.cost <= start.cost + DECREASE * step * start.slope and point.cost < best.cost
        if lower and (abs(point.slope) <= -FLATNESS * start.slope or evaluation >= PATIENCE):
            return point
        previous = best
        if not lower:
            other = point
        else:
            if point.slope * (1.0 if other is None else other.step - best.step) >= 0:
                other = best
            best = point
        if other is None:
            gained = best.step - previous.step
            step = _cubic_minimum(previous, best, best.step + gained, best.step + GROWTH * gained)
            continue
        width = other.step - best.step
        if abs(width * best.slope) <= noise:
            break
        step = _cubic_minimum(best, other, best.step + NEAR_MARGIN * width, other.step - FAR_MARGIN * width)
    return None if best is start else evaluate(best.step)


def _cubic_minimum(one: Point, two: Point, near: float, far: float) -> float:
    """Where the cubic through two points and their slopes is least, between `near` and `far`."""
    if not math.isfinite(two.cost + two.slope):
        return near
    width = two.step - one.step
    linear = one.slope * width
    square = 3 * (two.cost - one.cost) - 2 * linear - two.slope * width
    cube = linear + two.slope * width - 2 * (two.cost - one.cost)
    low, high = sorted(((near - one.step) / width, (far - one.step) / width))
    places = [low, high]
    discriminant = square * square - 3 * cube * linear
    if discriminant >= 0 and square + math.sqrt(discriminant) > 0:
        places.append(min(max(-linear / (square + math.sqrt(discriminant)), low), high))
    return one.step + width * min(places, key=lambda z: z * (linear + z * (square + z * cube)))
