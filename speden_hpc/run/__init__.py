"""The settings, the stages in order, checkpoint and resume."""
