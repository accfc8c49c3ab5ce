"""Text that a lexer or a parser could read otherwise than the server does."""

from __future__ import annotations

import re
from random import Random

MODES = (
    "",
    "ANSI_QUOTES",
    "PIPES_AS_CONCAT",
    "NO_BACKSLASH_ESCAPES",
    "ANSI_QUOTES,PIPES_AS_CONCAT,NO_BACKSLASH_ESCAPES",
)
_GAPS = (
    "", "\t", "\n", "\r", "\x0b", "\x0c", "\xa0", "/**/", "/* ' */", '/* " */', "/*/ */", "/* /* */", "/*+ x */",
    " # '\n", " -- '\n", " --\n", " --\t\n",
)  # fmt: skip
# What the server runs, if we take the text around it for a comment or a string.
_HIDING = (
    " /*! %s */ ", " /*!50000 %s */ ", " /*M! %s */ ", " /* %s */ ", " # \r %s\n", " -- \r %s\n", " --1 %s\n",
    " --\x7f %s\n", " /* /* */ %s /* */ ", " /*/ %s /*/ ", " AND 'x' <> '\\' %s -- '\n", ' AND "ci" <> "\\" %s -- "\n',
    " AND 'x' <> '\\'' %s -- '\n", " AND 'x' <> '''' %s -- '\n", " AND 1e0%s ", " AND 1.%s ", " #\x00\n %s ", " %s ",
)  # fmt: skip
_PAYLOADS = ("OR 1", "OR ci = 'a'", "|| 1", "XOR 1", "IS NOT NULL", "= 0", "+ 1", "OR NOT 0")
_SWAPS = (
    (" AND ", " && "), (" OR ", " || "), (" AND ", " || "), (" <> ", " != "), ("NOT ", "! "), (" = ", " = + "),
    (" = ", " = - - "), (" = ", " = NOT "), (" = ", " = BINARY "), (" = ", " = 1 = "), (" AND ", " XOR "),
)  # fmt: skip
_RESPELLINGS = (
    (r"'([^']*)'", r'"\1"'), (r"'([^']*)'", r"'\1' ''"), (r"'([^']*)'", r"'' '\1'"), (r"'([^']+)'", r"'\\\1'"),
    (r"'([^']*)'", r"N'\1'"), (r"'([^']*)'", r"_latin1'\1'"), (r"'([^']*)'", r"'\1' || 'b'"), (r"'([^']*)'", '"ci"'),
    (r"\b(\d+)\b", r"0\1"), (r"\b(\d+)\b", r"\1."), (r"\b(\d+)\b", r"\1e0"), (r"\b(\d+)\b", r"0x0\1"),
    (r"\b(\d+)\b", r"\1e"), (r"\b(\d+)\b", r".\1e1"), (r"\b(\d+)\b", r"\1--1"), (r"\b(\d+)\b", r"\1||1"),
    (r"\.([a-z]+)", r".`\1`"), (r"\.([a-z]+)", r'."\1"'), (r"\.([a-z]+)", r" . \1"), (r"\(([^()]*)\)", r" \1 "),
)  # fmt: skip


def _replace_one(rng: Random, text: str, pattern: str, replacement: str) -> str:
    if not (places := list(re.finditer(pattern, text))):
        return text
    place = rng.choice(places)
    return text[: place.start()] + place.expand(replacement) + text[place.end() :]


def mangle(rng: Random, text: str) -> str:
    for _ in range(rng.randint(1, 3)):
        way = rng.randrange(4)
        if way == 0:
            text = _replace_one(rng, text, " ", rng.choice(_GAPS))
        elif way == 1:
            text += rng.choice(_HIDING) % rng.choice(_PAYLOADS)
        else:
            text = _replace_one(rng, text, *rng.choice(_SWAPS if way == 2 else _RESPELLINGS))
    return text
