"""The Gaussian lattice (Eqs. 1-2), its distributed transform and the samplers."""
