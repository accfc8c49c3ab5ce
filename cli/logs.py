"""Messages for the operator, on standard error."""

import logging


def log_to_stderr(level: int) -> None:
    """Show Blockaid's messages from `level` up, and only the errors of libraries."""
    logging.basicConfig(level=logging.ERROR, format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("blockaid").setLevel(level)
