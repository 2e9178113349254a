"""The experiment: `shots` as every reader yields them, and the geometry of their pixels and rotations."""
