"""The failures that end a run with a message instead of a traceback."""


class SpedenError(Exception):
    """A failure that the message explains in full: what, why, and the way out."""

    exit_status = 1


class InputError(SpedenError):
    """A file, flag or setting that cannot be used as it is."""

    exit_status = 2


class StoppedError(SpedenError):
    """A signal asked the run to stop, and it has written a checkpoint."""

    exit_status = 75
