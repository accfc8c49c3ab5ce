"""The `blockaid` command."""

from click.testing import CliRunner

from blockaid.cli.main import main


def blockaid(*words):
    """The command, run in this process."""
    done = CliRunner().invoke(main, [*map(str, words)], catch_exceptions=False)
    return done.exit_code, done.stdout, done.stderr
