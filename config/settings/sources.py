"""Where settings come from: the TOML file, the environment and flags."""

from __future__ import annotations

import difflib
import logging
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from blockaid.config.files import read_text
from blockaid.config.settings.kinds import Given
from blockaid.query.errors import SetupError

FORMAT = 1
DEFAULT_FILE = Path("blockaid.toml")

logger = logging.getLogger(__name__)


def variable_name(name: str) -> str:
    return "BLOCKAID_" + name.replace(".", "_").upper()


def gather(
    names: Collection[str], config: Path | None, environ: Mapping[str, str], flags: Mapping[str, object]
) -> Iterator[tuple[str, Given]]:
    """Every value given for one of `names`, from the weakest source to the strongest."""
    if config is None and environ.get("BLOCKAID_CONFIG"):
        config = Path(environ["BLOCKAID_CONFIG"])
    if config is None and DEFAULT_FILE.exists():
        config = DEFAULT_FILE
        logger.info("reading settings from %s", config.absolute())
    if config is not None:
        yield from _from_file(names, config)
    yield from _from_environment(names, environ)
    for name, value in flags.items():
        if value is not None:
            yield name, Given(value, "--" + re.sub(r"[._]", "-", name))


def _from_environment(names: Collection[str], environ: Mapping[str, str]) -> Iterator[tuple[str, Given]]:
    variables = {variable_name(name): name for name in names}
    for variable, name in variables.items():
        if environ.get(variable):
            yield name, Given(environ[variable], variable)
    # Not an error: Kubernetes, for one, sets BLOCKAID_PORT for a service of that name.
    for variable in environ:
        if variable.startswith("BLOCKAID_") and variable not in variables:
            for meant in difflib.get_close_matches(variable, variables, n=1, cutoff=0.9):
                logger.warning("%s is not a setting; did you mean %s?", variable, meant)


def _from_file(names: Collection[str], path: Path) -> Iterator[tuple[str, Given]]:
    text = read_text(path)
    document = _parse(path, text)
    lines = _key_lines(text)

    def place(name: str) -> str:
        while name not in lines and "." in name:  # the keys of an inline table are on its own line
            name = name.rpartition(".")[0]
        return f"{path}:{lines.get(name, 1)}"

    version = document.pop("format", FORMAT)
    if type(version) is not int or version < 1:
        raise SetupError(f"{place('format')}: format must be the number {FORMAT}")
    if version > FORMAT:
        raise SetupError(f"{place('format')}: format {version} needs a newer Blockaid; this one reads format {FORMAT}")

    # In TOML, `upstream` cannot be both a string and a section, so inside [upstream] the URL is called `url`.
    spellings = {name: name for name in names} | {"upstream.url": "upstream"}
    sections = {name.partition(".")[0] for name in names if "." in name}
    for key, value in document.items():
        entries = {key: value}
        if key in sections and isinstance(value, dict):
            entries = {f"{key}.{inner}": item for inner, item in value.items()}
        for name, item in entries.items():
            if name in spellings:
                yield spellings[name], Given(item, f"{place(name)}: {name}", path.parent)
            elif name in sections:
                raise SetupError(f"{place(name)}: {name} must be a section, written [{name}]")
            else:
                raise SetupError(f"{place(name)}: unknown setting {name!r}{_hint(name, {*spellings, *sections})}")


def _parse(path: Path, text: str) -> dict[str, object]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        cause, _, position = str(error).rpartition(" (at ")
        found = re.match(r"line (\d+)", position)
        line = int(found[1]) if found else text.rstrip().count("\n") + 1
        advice = '; text goes in straight quotes, as in mode = "shadow"' if cause == "Invalid value" else ""
        if invisible := re.search(r"[^\S \t]|[\u200b\ufeff]", text.split("\n")[line - 1]):
            advice = f"; the line holds the invisible character U+{ord(invisible[0]):04X}"
        raise SetupError(f"{path}:{line}: not valid TOML: {cause[:1].lower()}{cause[1:]}{advice}") from None


def _hint(name: str, known: Collection[str]) -> str:
    key = name.rpartition(".")[2]
    if key == "format" or key in known:
        return f"; {key} belongs above the first section" if "." in name else ""
    elsewhere = sorted(other for other in known if other.rpartition(".")[2] == key)
    close = elsewhere or difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.75)
    return f"; did you mean {close[0]}?" if close else ""


def _key_lines(text: str) -> dict[str, int]:
    """The line on which each dotted name first appears, which tomllib does not tell."""
    lines: dict[str, int] = {}
    section: list[str] = []
    for number, line in enumerate(text.split("\n"), 1):
        if match := re.match(r"""\s*(?:\[+([^\[\],#]+)\]+\s*(?:#|$)|([\w\s."'-]+)=)""", line):
            parts = [part.strip(" \t\"'") for part in (match[1] or match[2]).split(".")]
            if match[1]:
                section = parts
            else:
                parts = section + parts
            for length in range(1, len(parts) + 1):
                lines.setdefault(".".join(parts[:length]), number)
    return lines
