"""How evenly the shots cover the views, and the prior that keeps a search from collapsing onto a few.

A view that more shots choose is modelled better, and so draws yet more of them. The search leans against
that with a prior that lowers crowded views. It is bounded, so a true preference for some views survives it.
"""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.rotations import even_directions

ZONES = 48
"""Axes spread evenly over a hemisphere, about 21° apart. A view and its opposite share a zone."""
ZONE_SHARPNESS = 25.0
"""A view is shared among the zones within about 10° of it."""
PRIOR_RATE = 0.5
"""How much of a zone's log excess of shots is taken from its log prior at each step."""
PRIOR_MEMORY = 0.99


def zone_shares(directions: Array) -> Array:
    """(N, ZONES), with rows that sum to 1, for (N, 3) unit vectors."""
    nearness = np.exp(ZONE_SHARPNESS * ((directions @ even_directions(ZONES).T) ** 2 - 1))
    return nearness / nearness.sum(1, keepdims=True)


def evenness(counts: Array, order: int) -> float:
    """The share of the views that are covered, by the entropy of the shots in each zone."""
    total = counts.sum()
    if not total > 0:
        return 0.0
    shares = counts[counts > 0] / total
    return float(min(np.exp(-shares @ np.log(shares)) * order / ZONES, 1))


def balanced(log_prior: Array, counts: Array, limit: float) -> Array:
    """One step towards the prior, within ±`limit`, under which all zones get as many shots."""
    excess = np.log((counts + 1) / (counts.mean() + 1))
    log_prior = PRIOR_MEMORY * log_prior - PRIOR_RATE * excess
    return np.clip(log_prior - log_prior.mean(), -limit, limit)
