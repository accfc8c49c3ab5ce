"""The text that sqlglot is given, which leaves it nothing to be lenient about.

    SELECT trim(LEADING 'x' FROM name) FROM t FOR UPDATE   ->   SELECT f_TRIM(:k_LEADING, :p0, :k_FROM, `name`) FROM `t`

sqlglot never sees the client's text. It gets the strict lexer's tokens with every name quoted, every literal replaced
by the placeholder `:p<slot>`, every function renamed `f_<NAME>` so that no argument is rewritten or dropped, and
every word that only decorates an expression replaced by a placeholder `:k_<word>`.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from blockaid.query.errors import Code, Unsupported
from blockaid.query.text import words
from blockaid.query.text.hints import Hint, Steering, optimizer_hints
from blockaid.query.text.lexer import Kind, Mode, Token, TokenType

MAX_NESTING = 60
_END = Token("end", "")
_INTRODUCERS = ("_UTF8MB4", "_UTF8MB3", "_UTF8", "_LATIN1", "_ASCII", "DATE", "TIME", "TIMESTAMP")
_LOCKING = re.compile(r"(FOR (UPDATE|SHARE)( OF _( , _)*)?|LOCK IN SHARE MODE)( NOWAIT| SKIP LOCKED| WAIT \?)?")
_LOCKING_WORDS = words.word_set("FOR UPDATE SHARE OF , LOCK IN MODE NOWAIT SKIP LOCKED WAIT")
_BEFORE_TYPES = (("CAST", "AS"), ("CONVERT", "USING"), ("CHAR", "USING"), ("JSON_VALUE", "RETURNING"))
_SEARCH_MODES = {
    "IN BOOLEAN MODE": "boolean",
    "IN NATURAL LANGUAGE MODE WITH QUERY EXPANSION": "expanded",
    "IN NATURAL LANGUAGE MODE": "natural",
    "WITH QUERY EXPANSION": "expanded",
}


@dataclass
class _Nesting:
    """An open parenthesis, with the function or clause that it belongs to."""

    owner: str = ""
    open_cases: int = 0
    open_intervals: int = 0
    ending: tuple[str, ...] = (")",)  # what its closing parenthesis becomes


def _quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def _unquoted(name: str) -> str:
    return name[1:-1].replace("``", "`").lower()


@dataclass
class Rewriter:
    tokens: list[Token]
    mode: Mode
    position: int = 0
    is_assigning: bool = False  # after the word UPDATE
    out: list[str] = field(default_factory=lambda: [""])
    nesting: list[_Nesting] = field(default_factory=lambda: [_Nesting()])
    kinds: dict[int, str] = field(default_factory=dict)
    counts: list[int] = field(default_factory=list)
    functions: set[str] = field(default_factory=set)
    hints: list[Hint] = field(default_factory=list)
    counts_found_rows: bool = False
    unknown_call: str = ""  # for a message

    def peek(self, ahead: int = 0) -> Token:
        index = self.position + ahead
        return self.tokens[index] if 0 <= index < len(self.tokens) else _END

    def take(self) -> Token:
        self.position += 1
        return self.peek(-1)

    def accept(self, *phrases: str) -> str:
        """Step over the first of these phrases that comes next, and return it."""
        for phrase in phrases:
            if all(self.peek(ahead).word == word for ahead, word in enumerate(phrase.split())):
                self.position += len(phrase.split())
                return phrase
        return ""

    @property
    def after_operand(self) -> bool:
        last = self.out[-1]
        return last.startswith(("`", ":")) or last in (")", "NULL", "TRUE", "FALSE", "END")

    def run(self) -> None:
        while self.position < len(self.tokens):
            token = self.take()
            if token.type == TokenType.WORD:
                self.word(token)
            elif token.type == TokenType.SYMBOL:
                self.symbol(token.text)
            elif token.type == TokenType.QUOTED:
                self.name(token.text)
            elif token.type == TokenType.VARIABLE:
                if not token.text.startswith("@@"):
                    raise Unsupported("a user variable in a query; pass its value as a literal")
                self.operand(":k_variable")
            elif token.type == TokenType.LIST:
                self.in_list(token)
            elif token.type == TokenType.HINT:
                if self.out[-1] not in ("SELECT", "INSERT", "UPDATE", "DELETE"):
                    raise Unsupported("an optimizer hint that does not follow SELECT, INSERT, UPDATE or DELETE")
                self.hints += optimizer_hints(token.text)
            elif self.out[-1] == "AS" and token.text == Kind.STRING:
                self.out.append("`\0`")  # an alias that the shape does not hold
            else:
                self.literal(token, token.text)

    def in_list(self, token: Token) -> None:
        if self.peek(-2).word in ("(", ","):  # one column of a list of rows, which only `fold_lists` writes
            self.literal(token, token.text)
        elif self.out[-1] == "IN":
            self.out.append("(")
            self.literal(token, token.text)
            self.out.append(")")
        else:
            raise Unsupported("a list of values that follows no IN")

    def name(self, text: str) -> None:
        self.out.append(_quoted(text))

    def operand(self, placeholder: str) -> None:
        if self.after_operand or self.out[-1] == ".":
            raise Unsupported("a literal straight after a name or another literal; write CONCAT() or AS")
        self.out.append(placeholder)

    def literal(self, token: Token, kind: str) -> None:
        is_limit = self.out[-1] in ("LIMIT", "OFFSET") or (self.out[-1] == "," and self.out[-3] == "LIMIT")
        is_step = self.is_assigning and self.out[-1] in ("+", "-")
        is_bound = self.out[-2:] == [")", ">"] and not self.functions.isdisjoint(("COUNT", "MATCH"))
        if is_limit or is_step or is_bound or self.out[-2:] == [":k_against", ","]:
            self.counts.append(token.slot)
        self.kinds[token.slot] = kind
        self.operand(f":p{token.slot}")

    def argument(self, word: str) -> None:
        """Turn a word inside a function's parentheses into an argument of its own."""
        self.out += [f":k_{word}"] if self.out[-1] in ("(", ",") else [",", f":k_{word}"]
        if self.peek().word not in (")", ","):
            self.out.append(",")

    def open(self, owner: str = "") -> None:
        if len(self.nesting) > MAX_NESTING:
            raise Unsupported(f"parentheses nested more than {MAX_NESTING} deep", Code.TOO_DEEP)
        self.nesting.append(_Nesting(owner))
        self.out.append("(")

    def symbol(self, text: str) -> None:
        if text == "(":
            named_window = self.out[-1] == "AS" and self.out[-3] in ("WINDOW", ",") and "WINDOW" in self.out
            is_interval = self.out[-2] == "f_INTERVAL"
            self.open("OVER" if self.out[-1] == "OVER" or named_window else "INTERVAL" if is_interval else "")
        elif text == ")" and self.nesting[-1].owner == "MATCH":
            if self.out[-1] == "(" or not self.accept("AGAINST (") or self.peek().word in (")", "IN", "WITH"):
                raise Unsupported("MATCH other than as MATCH (columns) AGAINST (terms)")
            self.out += (",", ":k_against", ",")
            self.nesting[-1] = _Nesting("AGAINST", ending=(",", ":k_natural", ")"))
        elif text == ")":
            if len(self.nesting) == 1:
                raise Unsupported("unbalanced parentheses")
            self.out += self.nesting.pop().ending
        elif text == "!":  # it binds tighter than NOT does
            if not self.accept("EXISTS ("):  # as MariaDB writes it in a view's definition
                raise Unsupported("the operator !; write NOT")
            self.out += ("(", "NOT", "EXISTS")
            self.open()
            self.nesting[-1].ending = (")", ")")
        elif text == "," and (self.nesting[-1].open_intervals or self.nesting[-1].owner == "INTERVAL"):
            raise Unsupported("the function INTERVAL(); write CASE")
        elif text == "," and self.nesting[-1].owner == "CONVERT":
            self.type_name()
        elif text == "||" and self.mode.pipes_as_concat:
            self.out += ("^", ":k_concat", "^")  # any operator that binds tighter than a comparison will do
        elif text in ("->", "->>"):
            self.out += ("^", ":k_json" if text == "->" else ":k_json_text", "^")
        elif text == ":=":
            raise Unsupported("an assignment with :=")
        else:
            self.out.append({"||": "OR", "&&": "AND"}.get(text, text))

    def word(self, token: Token) -> None:
        word, following, inside = token.word, self.peek(), self.nesting[-1]
        if self.out[-1] == ".":
            self.name(token.text)
        elif following.word == "." and not following.spaced:
            if word in words.KEYWORDS or word in words.REFUSED:
                raise Unsupported(f"the reserved word {word} as a qualifier")
            self.name(token.text)
        elif word in words.ARGUMENT_WORDS.get(inside.owner, ()) or (
            word in words.UNITS and self.out[-1] == "(" and inside.owner in ("EXTRACT", "TIMESTAMPADD", "TIMESTAMPDIFF")
        ):
            self.argument(word)
        elif (inside.owner, word) == ("JSON_TABLE", "COLUMNS") and following.word == "(":
            self.json_columns()
        elif inside.owner == "AGAINST" and word in ("IN", "WITH"):
            self.position -= 1
            if not (mode := self.accept(*_SEARCH_MODES)):
                raise Unsupported("this mode of MATCH ... AGAINST")
            inside.ending = (",", f":k_{_SEARCH_MODES[mode]}", ")")
        elif (inside.owner, word) in _BEFORE_TYPES:
            self.type_name()
        elif inside.open_intervals and word in words.UNITS and self.after_operand:
            inside.open_intervals -= 1
            self.out += (",", f":k_{word}", ")")
        elif word == "INTERVAL":
            inside.open_intervals += 1
            self.out += ("f_INTERVAL", "(")
        elif following.word == "(" and self.is_function(word):
            self.function(word)
        elif word in words.BARE_FUNCTIONS:
            self.functions.add(word)
            self.out += (f"f_{word}", "(", ")")
        elif not (self.typed_literal(word) or self.clause(word) or self.table_hint(word) or self.keyword(word)):
            if word in words.REFUSED:
                raise Unsupported(words.REFUSED_FEATURES.get(word, f"this use of {word}; if it is a name, quote it"))
            if following.word == "(" and not following.spaced and not self.after_operand and self.out[-1] != "INTO":
                self.unknown_call = f", at the function {word}"
            self.name(token.text)

    def is_function(self, word: str) -> bool:
        if word in ("VALUES", "VALUE"):
            return "DUPLICATE" in self.out
        return word in words.FUNCTIONS and not self.after_operand and self.out[-1] not in ("INTO", "WITH")

    def function(self, word: str) -> None:
        if self.take().spaced and word in words.SPACE_SENSITIVE:
            raise Unsupported(f"a space between {word} and its parenthesis")
        word = "VALUES" if word == "VALUE" else word
        self.functions.add(word)
        self.out += ["LATERAL", "(", "SELECT"] * (word == "JSON_TABLE") + [f"f_{word}"]
        self.open(word)
        if word in ("NOW", "CURRENT_TIMESTAMP") and self.peek().word.isdigit():
            self.operand(f":k_digits_{self.take().word}")

    def json_columns(self) -> None:
        """`JSON_TABLE(doc, '$' COLUMNS (a INT PATH '$.a'))` as `LATERAL (SELECT JSON_TABLE(doc, '$') AS a)`."""
        names: list[str] = []
        lists_columns: list[bool] = []  # for each open parenthesis
        while not names or lists_columns:
            before, token = self.peek(-1), self.take()
            if token is _END or token.word == "SELECT" or token.type == TokenType.VARIABLE:
                raise Unsupported("this COLUMNS clause of JSON_TABLE")
            is_nested = token.word == "NESTED" and (self.peek().word == "PATH" or self.peek().type == TokenType.LITERAL)
            if token.word == "(":
                lists_columns.append(before.word == "COLUMNS")
            elif token.word == ")":
                del lists_columns[-1:]
            elif lists_columns[-1:] == [True] and before.word in ("(", ",") and not is_nested:
                names.append(_quoted(token.text))
        others = (piece for name in names[1:] for piece in (",", "NULL", "AS", name))
        self.nesting[-1].ending = (")", "AS", names[0], *others, ")")

    def table_hint(self, word: str) -> bool:
        """Take out an index hint or a choice of partitions, and note which table it follows."""
        if not self.out[-1].startswith("`") or self.nesting[-1].owner == "OVER":
            return False
        if word in ("USE", "FORCE", "IGNORE") and self.accept("INDEX", "KEY"):
            steering = Steering.IGNORE if word == "IGNORE" else Steering.USE
            if self.accept("FOR JOIN", "FOR ORDER BY", "FOR GROUP BY") and steering is Steering.IGNORE:
                self.hints.append(Hint(_unquoted(self.out[-1]), steering))  # the indexes may still serve otherwise
        elif word == "PARTITION" and self.peek().word == "(":
            steering = Steering.PARTITION
        else:
            return False
        names, is_open = set(), self.accept("(")
        while is_open and self.peek().type in (TokenType.WORD, TokenType.QUOTED):
            names.add(self.take().text.lower())
            self.accept(",")
        if not is_open or not self.accept(")"):
            raise Unsupported(f"{word} with something other than a list of names")
        self.hints.append(Hint(_unquoted(self.out[-1]), steering, frozenset(names)))
        return True

    def type_name(self) -> None:
        """Fold the rest of CAST's or CONVERT's parentheses into one argument."""
        parts, depth, sizes = [], 0, []
        while (token := self.peek()).word != ")" or depth:
            if token.type == TokenType.LITERAL and token.text == Kind.INTEGER and depth:
                self.kinds[token.slot] = token.text
                sizes += [",", f":p{token.slot}"]
            elif token.type == TokenType.WORD and token.word not in words.KEYWORDS - {"BINARY", "SET"}:
                parts.append(token.word.replace("$", "_"))
            elif token.word in ("(", ")", ","):
                depth += {"(": 1, ")": -1, ",": 0}[token.word]
            else:
                raise Unsupported("this type in CAST or CONVERT")
            self.take()
        self.out += (",", ":k_as_" + "_".join(parts), *sizes)

    def typed_literal(self, word: str) -> bool:
        literal = self.peek()
        if literal.type != TokenType.LITERAL or literal.text not in (Kind.STRING, Kind.HEX):
            return False
        if word in ("X", "B", "N") and not literal.spaced and literal.text == Kind.STRING:
            self.literal(self.take(), Kind.HEX if word == "X" else Kind.OTHER)
        elif word == "_BINARY":
            self.literal(self.take(), Kind.BINARY if literal.text == Kind.STRING else Kind.HEX)
        elif word in _INTRODUCERS and (word.startswith("_") or literal.text == Kind.STRING):
            self.literal(self.take(), Kind.OTHER)
        else:
            return False
        return True

    def clause(self, word: str) -> bool:
        """Drop or respell what reads nothing: locking, FROM DUAL, `_binary` before x'..', and the like."""
        following = self.peek().word
        if word in ("FOR", "LOCK"):
            end = self.position
            while end < len(self.tokens) and self.tokens[end].word != ")":
                end += 1
            clause = self.tokens[self.position - 1 : end]
            names = (TokenType.WORD, TokenType.QUOTED)
            text = " ".join(t.word if t.word in _LOCKING_WORDS else "_" if t.type in names else "?" for t in clause)
            if not _LOCKING.fullmatch(text):
                return False
            self.position = end
        elif (word, following) == ("FROM", "DUAL"):
            self.take()
        elif word == "DEFAULT" and following != "(":
            self.operand(":k_default")
        elif word == "UNKNOWN" and "IS" in (self.out[-1], self.out[-2] if self.out[-1] == "NOT" else ""):
            self.out.append("NULL")
        elif word == "MOD" and self.after_operand:
            self.out.append("%")
        elif word == "JOIN" and self.out[-1] not in ("INNER", "CROSS", "LEFT", "RIGHT", "OUTER", "NATURAL"):
            self.out += ("INNER", "JOIN")  # sqlglot cannot tell a bare JOIN from a comma
        elif (word, following) in (("ROW", "("), ("_BINARY", "X")):
            pass
        elif word == "COLLATE" and self.peek().type == TokenType.LITERAL:
            self.out += ("^", ":k_collate", "^")
        elif word == "COLLATE" and re.fullmatch(r"\w+", self.peek().text, re.ASCII):
            self.out += ("^", ":k_collate_" + self.take().text.upper())
        elif word in words.SELECT_OPTIONS and self.out[-1] in ("SELECT", "DISTINCT", "ALL"):
            self.counts_found_rows |= word == "SQL_CALC_FOUND_ROWS"
        elif word in ("SQL_CACHE", "SQL_NO_CACHE", "SQL_BUFFER_RESULT") and self.out[-1] in ("SELECT", "DISTINCT"):
            # These can also name a column. Then an operator, a comma or FROM follows.
            is_star = following == "*" and self.peek(1).word in ("FROM", ",")
            return is_star or not (following in ("FROM", "AS") or self.peek().type == TokenType.SYMBOL)
        elif word == "STRAIGHT_JOIN" and self.after_operand:
            self.out += ("INNER", "JOIN")
        else:
            return False
        return True

    def keyword(self, word: str) -> bool:
        """Pass a keyword on. Words that can also be names count only where the grammar wants a keyword."""
        last, following, inside = self.out[-1], self.peek(), self.nesting[-1]
        self.is_assigning |= word == "UPDATE"
        if word == "CASE":
            inside.open_cases += 1
        elif word == "END" and inside.open_cases and self.after_operand:
            inside.open_cases -= 1
        elif not (
            word in words.KEYWORDS
            or (word in words.FRAME_WORDS and inside.owner == "OVER")
            or (word in ("OFFSET", "ESCAPE") and self.after_operand and following.type == TokenType.LITERAL)
            or (word in ("ANY", "SOME") and following.word == "(" and last in ("=", "<>", "!=", "<", "<=", ">", ">="))
            or (word == "OVER" and last == ")")
            or (word == "WINDOW" and self.peek(1).word == "AS" and self.peek(2).word == "(")
            or (last, word) in (("WITH", "ROLLUP"), ("DUPLICATE", "KEY"))
            or (word == "DUPLICATE" and last == "ON" and following.word == "KEY")
        ):
            return False
        self.out.append(word)
        return True
