"""Long statements are read in threads, beside the event loop. This module must not be compiled."""


def let_other_threads_run() -> None:
    """For long loops in compiled modules: only a call into plain Python lets another thread have the interpreter."""
