"""One crystal from one or more Bragg scans, fitted as a modulus and a displacement.

coupling.py    which unknowns the scans share: a displacement field, or the states of a series
start.py       lays the searches' maps on each other, as one twin, and makes the first unknowns of them
smoothness.py  what is known of a crystal: an even modulus, a smooth phase, and little change in a series
cost.py        each scan's density from the unknowns, and the misfit of all with its gradient
alignment.py   each scan's own scale, centre, coherence and small rotation
fit.py         conjugate gradients, with the priors' weights chosen on the tuning set
"""
