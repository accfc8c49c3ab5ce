"""`manage.py blockaid_run --set _MY_UID=2 send_digest --weekly`"""

from __future__ import annotations

from argparse import REMAINDER, ArgumentTypeError
from typing import Any

from django.core.management import BaseCommand, CommandParser, execute_from_command_line

from blockaid_django import context, work


def _assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    try:
        work.checked({name: value})
    except ValueError as problem:
        raise ArgumentTypeError(str(problem)) from None
    if not equals:
        raise ArgumentTypeError(f"{name} has no value; write {name}=VALUE")
    return name, value  # the proxy reads it as the type that the policy declares


class Command(BaseCommand):
    help = "Runs another management command as a job that Blockaid checks, with the given context."
    requires_system_checks = ()  # the other command runs its own

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument(
            "--set", type=_assignment, action="append", default=[], metavar="NAME=VALUE", help="A context parameter."
        )
        parser.add_argument("command", help="The command to run.")
        parser.add_argument("arguments", nargs=REMAINDER, help="Its arguments.")

    def handle(self, *_: object, **options: Any) -> None:
        with context(f"command {options['command']}", **dict(options["set"])):
            execute_from_command_line(["manage.py", options["command"], *options["arguments"]])
