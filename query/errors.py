"""The two ways in which Blockaid says no."""


class Unsupported(Exception):
    """A statement that we cannot read with certainty. The message names the construct and holds no data."""


class SetupError(Exception):
    """A mistake in a file, a flag or the environment. The message is one line for the user: where, and why."""
