"""Long statements are read in threads, beside the event loop. This module must not be compiled."""


def offer_lock() -> None:
    """For long loops in compiled modules: only a call into plain Python lets another thread have the interpreter."""
