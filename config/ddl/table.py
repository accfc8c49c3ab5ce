"""The columns, keys and options of one table in a DDL file."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from blockaid.config.ddl.column_types import Encoding, WrittenType
from blockaid.config.ddl.tokens import Tokens
from blockaid.config.schema.declared import DeclaredKey, DeclaredTable, referential_action, with_default
from blockaid.query.logic.schema import Column, ForeignKey

_ENGINE_SYNONYMS = {"heap": "memory", "ndb": "ndbcluster"}
_CONSTRAINTS = ("PRIMARY", "UNIQUE", "FOREIGN", "CHECK")
_PLAIN_INDEXES = ("KEY", "INDEX", "FULLTEXT", "SPATIAL", "VECTOR KEY", "VECTOR INDEX")
_IDLE_ATTRIBUTES = (
    *("VISIBLE", "VIRTUAL", "STORED", "PERSISTENT", "ENFORCED", "NOT ENFORCED", "NOT SECONDARY", "GENERATED ALWAYS"),
    "WITHOUT SYSTEM VERSIONING",
)
_IDLE_SETTINGS = (
    *("COMMENT", "COLUMN_FORMAT", "STORAGE", "SRID", "REF_SYSTEM_ID", "COMPRESSED ="),
    *("ENGINE_ATTRIBUTE", "SECONDARY_ENGINE_ATTRIBUTE"),
)
_NOT_OPTIONS = ("CREATE", "ALTER", "DROP", "INSERT")


class TableReader:
    def __init__(self, name: str, collation: str, mariadb: bool, is_ours: Callable[[str | None], bool]) -> None:
        self.table = DeclaredTable(name, engine="innodb")
        self.collation = collation
        self._mariadb = mariadb
        self._is_ours = is_ours
        self._mentions: list[tuple[str, Tokens]] = []  # columns that keys name, perhaps before their definition

    def options(self, tokens: Tokens) -> None:
        encoding = Encoding()
        while tokens:
            if tokens.accept("ENGINE"):
                engine = tokens.setting()
                self.table.engine = _ENGINE_SYNONYMS.get(engine, engine)
            elif tokens.accept("WITH SYSTEM VERSIONING"):
                self.table.keeps_history = True
            elif tokens.peek() == "SELECT" or (tokens.peek() == "(" and tokens.peek(1) == "SELECT"):
                raise tokens.error("the columns of CREATE TABLE ... SELECT cannot be told; use a dump of the schema")
            elif tokens.peek() in _NOT_OPTIONS or tokens.peek() == ")":
                raise tokens.unexpected("a semicolon")
            elif not encoding.accept(tokens):
                tokens.skip()
        self.collation = encoding.collation(self.collation, self._mariadb)

    def definition(self, tokens: Tokens) -> None:
        """One item of a CREATE TABLE's list, or what follows ALTER TABLE ... ADD."""
        name = ""
        if tokens.accept("CONSTRAINT") and tokens.peek() not in _CONSTRAINTS:
            tokens.accept("IF NOT EXISTS")
            name = tokens.name()
            if tokens.peek() not in _CONSTRAINTS:
                raise tokens.unexpected("PRIMARY KEY, UNIQUE, FOREIGN KEY or CHECK")
        if kind := tokens.accept("PRIMARY KEY", "UNIQUE"):
            self.unique_key(tokens, "PRIMARY" if kind == "PRIMARY KEY" else _index_name(tokens) or name)
        elif tokens.accept("FOREIGN KEY"):
            _skip_to_group(tokens)
            self._references(tokens, tuple(self._mention(item) for item in tokens.group()))
        elif tokens.accept(*_PLAIN_INDEXES):
            self.index(tokens, _index_name(tokens))
        elif tokens.accept("CHECK", "PERIOD FOR"):
            _skip_to_group(tokens)
            _end_of_index(tokens)
        else:
            self.column(tokens)

    def index(self, tokens: Tokens, name: str) -> None:
        _skip_to_group(tokens)
        self._add_index(name, [None if part.peek() == "(" else part.name() for part in tokens.group()])
        _end_of_index(tokens)

    def _add_index(self, name: str, columns: list[str | None]) -> None:
        """The servers name an index after its first column. Those that they add for foreign keys are left out."""
        stem, taken = columns[0] or "functional_index", {other.lower() for other in self.table.indexes}
        names = (stem, *(f"{stem}_{number}" for number in range(2, len(taken) + 2)))
        self.table.indexes[name or next(free for free in names if free.lower() not in taken)] = columns

    def _add_key(self, name: str, key: DeclaredKey) -> None:
        self.table.keys.append(key)
        self._add_index("PRIMARY" if key.primary else name, [column for column, _ in key.parts])

    def unique_key(self, tokens: Tokens, index_name: str) -> None:
        _skip_to_group(tokens)
        key = DeclaredKey(primary=index_name == "PRIMARY")
        for part in tokens.group():
            if part.peek() == "(" or part.peek(1) == "WITHOUT":  # an expression, or a period WITHOUT OVERLAPS
                key.parts.append((None, None))
            else:
                name = self._mention(part)
                key.parts.append((name, part.group()[0].number() if part.peek() == "(" else None))
                part.accept("ASC", "DESC")
                if part:
                    raise part.unexpected("a comma")
        _end_of_index(tokens)
        self._add_key(index_name, key)

    def _mention(self, tokens: Tokens) -> str:
        name = tokens.name("a column's name")
        self._mentions.append((name, tokens))
        return name

    def _references(self, tokens: Tokens, columns: tuple[str, ...], enforced: bool = True) -> None:
        tokens.expect("REFERENCES")
        database, parent = tokens.qualified_name()
        # With no list, MariaDB means the columns of the same names and MySQL the primary key.
        parent_columns = columns if self._mariadb else ()
        if tokens.peek() == "(":
            parent_columns = tuple(item.name("a column's name") for item in tokens.group())
            if len(parent_columns) != len(columns):
                raise tokens.error("the two sides of this foreign key have different numbers of columns")
        tokens.accept("MATCH FULL", "MATCH PARTIAL", "MATCH SIMPLE")
        rules = {"ON DELETE": "restrict", "ON UPDATE": "restrict"}
        while event := tokens.accept(*rules):
            rules[event] = referential_action(
                tokens.expect("RESTRICT", "CASCADE", "SET NULL", "SET DEFAULT", "NO ACTION")
            )
        if enforced and self._is_ours(database):
            self.table.foreign_keys.append(ForeignKey(columns, parent, parent_columns, *rules.values()))

    def column(self, tokens: Tokens, redefine: bool = False) -> None:
        name = tokens.name("a column or a key")
        old = self.table.column(name)
        if (old is not None) != redefine:
            raise tokens.error(f"table {self.table.name} {'already has a' if old else 'has no'} column {name}")
        serial = tokens.peek() == "SERIAL"
        written = WrittenType.parse(tokens)
        column = self._serial(Column(name, "")) if serial else Column(name, "")
        columns = self.table.columns
        position = columns.index(old) if old else len(columns)
        if old:
            columns.remove(old)
        default = None
        while tokens:
            if tokens.accept("DEFAULT"):
                default = _value(tokens)
            elif tokens.accept("FIRST"):
                position = 0
            elif tokens.accept("AFTER"):
                earlier = self.table.column(self._mention(tokens))
                position = columns.index(earlier) + 1 if earlier else position
            elif not written.accept(tokens):
                column = self._attribute(tokens, column)
        columns.insert(position, with_default(written.describe(column, self.collation, self._mariadb), default))

    def _serial(self, column: Column) -> Column:
        self._add_key("", DeclaredKey(False, [(column.name, None)]))
        return replace(column, nullable=False, auto_increment=True)

    def _attribute(self, tokens: Tokens, column: Column) -> Column:
        if word := tokens.accept("NOT NULL", "NULL"):
            return replace(column, nullable=word == "NULL")
        if tokens.accept("AUTO_INCREMENT"):
            return replace(column, nullable=False, auto_increment=True)
        if tokens.accept("SERIAL DEFAULT VALUE"):
            return self._serial(column)
        if tokens.accept("INVISIBLE"):
            return replace(column, invisible=True)
        if tokens.accept("ON UPDATE"):
            _skip_value(tokens)
            return replace(column, auto_updated=True)
        if word := tokens.accept("AS ROW START", "AS ROW END"):
            self.table.row_end = column.name if word == "AS ROW END" else self.table.row_end
            return replace(column, nullable=False, generated=True)
        if tokens.accept("AS"):
            tokens.group()
            return replace(column, generated=True)
        if word := tokens.accept("PRIMARY KEY", "KEY", "UNIQUE KEY", "UNIQUE"):
            self._add_key("", DeclaredKey(not word.startswith("UNIQUE"), [(column.name, None)]))
        elif tokens.peek() == "REFERENCES":
            self._references(tokens, (column.name,), enforced=self._mariadb)  # MySQL 8 parses and ignores it
        elif tokens.accept("CONSTRAINT", "CHECK"):
            _skip_to_group(tokens)
            tokens.group()
        elif tokens.accept("WITH SYSTEM VERSIONING"):
            self.table.keeps_history = True
        elif tokens.accept(*_IDLE_SETTINGS):
            tokens.setting()
        elif not tokens.accept(*_IDLE_ATTRIBUTES, "COMPRESSED"):
            raise tokens.unexpected(f"a comma, or an attribute of column {column.name}")
        return column

    def settle(self) -> None:
        """End a statement: check the columns that its keys name, and apply what the keys imply."""
        for name, tokens in self._mentions:
            if self.table.column(name) is None:
                raise tokens.error(f"table {self.table.name} has no column {name}")
        self._mentions.clear()
        for key in self.table.keys:
            for index, (part, prefix) in enumerate(key.parts):
                if part is None or (column := self.table.column(part)) is None:
                    continue
                if column.declaration == f"{column.type}({prefix})":  # a prefix as long as the column is none
                    key.parts[index] = (part, None)
                if key.primary:
                    self.table.columns[self.table.columns.index(column)] = replace(column, nullable=False)


def _index_name(tokens: Tokens) -> str:
    tokens.accept("KEY", "INDEX")
    tokens.accept("IF NOT EXISTS")
    return "" if tokens.peek() in ("(", "USING") else tokens.name()


def _skip_to_group(tokens: Tokens) -> None:
    while tokens and tokens.peek() != "(":
        tokens.take()


def _end_of_index(tokens: Tokens) -> None:
    while tokens:
        if tokens.peek() in (*_CONSTRAINTS, "KEY", "INDEX", "CONSTRAINT", "CREATE", "ALTER"):
            raise tokens.unexpected("a comma or a semicolon")
        tokens.skip()


def _value(tokens: Tokens) -> str:
    before = tokens.remaining
    _skip_value(tokens)
    return "".join(token.text for token in before[: len(before) - len(tokens.remaining)])


def _skip_value(tokens: Tokens) -> None:
    """Step over a literal, a call or an expression in parentheses."""
    tokens.accept("-", "+")
    tokens.accept("NEXT VALUE FOR")
    tokens.accept(".")
    word = tokens.peek()
    tokens.skip()
    while tokens:
        if tokens.accept("."):
            word = tokens.take().keyword if tokens.peek()[:1].isdecimal() or not word.isdecimal() else word
        elif tokens.peek() in ("(", "+", "-") or tokens.peek()[0] in "'\"":  # now(), 1e-5, b'1', _utf8mb4'x'
            tokens.accept("+", "-")
            tokens.skip()
        else:
            return
