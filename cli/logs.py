"""Messages for the operator, on standard error."""

import logging


def log_to_stderr(level: int, handler: logging.Handler | None = None) -> None:
    """Show Blockaid's messages from `level` up, and only the errors of libraries."""
    handlers = [handler or logging.StreamHandler()]
    logging.basicConfig(level=logging.ERROR, format="%(asctime)s %(levelname)s %(message)s", handlers=handlers)
    logging.getLogger("blockaid").setLevel(level)
