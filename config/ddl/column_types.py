"""Column types as written in DDL, turned into what information_schema would say of them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from blockaid.config.ddl.tokens import Tokens
from blockaid.config.schema.declared import modern_name
from blockaid.query.logic.schema import Column

# Longer phrases come before their prefixes.
_SYNONYMS = {
    "CHARACTER VARYING": "varchar",
    "CHAR VARYING": "varchar",
    "CHARACTER": "char",
    "DOUBLE PRECISION": "double",
    "LONG VARBINARY": "mediumblob",
    "LONG VARCHAR": "mediumtext",
    "LONG": "mediumtext",
    "INTEGER": "int",
    "INT1": "tinyint",
    "INT2": "smallint",
    "INT3": "mediumint",
    "MIDDLEINT": "mediumint",
    "INT4": "int",
    "INT8": "bigint",
    "DEC": "decimal",
    "FIXED": "decimal",
    "NUMERIC": "decimal",
    "REAL": "double",
    "FLOAT4": "float",
    "FLOAT8": "double",
}
# Default display widths: signed, unsigned.
_INTEGERS = {"tinyint": (4, 3), "smallint": (6, 5), "mediumint": (9, 8), "int": (11, 10), "bigint": (20, 20)}
_LOB_SIZES = {"tiny": 2**8, "": 2**16, "medium": 2**24, "long": 2**64}
_AS_BINARY = {"char": "binary", "varchar": "varbinary"} | {f"{size}text": f"{size}blob" for size in _LOB_SIZES}
_CHARACTER_TYPES = {*_AS_BINARY, "enum", "set"}
_TYPES = {
    *_INTEGERS,
    *_CHARACTER_TYPES,
    *_AS_BINARY.values(),
    *("decimal", "float", "double", "bit", "date", "time", "datetime", "timestamp", "year"),
    *("json", "uuid", "inet4", "inet6", "vector", "geometry", "point", "linestring", "polygon"),
    *("multipoint", "multilinestring", "multipolygon", "geometrycollection", "geomcollection"),
}
_CHARACTER_BYTES = {"utf8mb4": 4, "utf8mb3": 3, "utf16": 4, "utf32": 4, "ucs2": 2}
# The default of any other character set is its _general_ci.
_DEFAULT_COLLATIONS = {
    "binary": "binary",
    **{name: f"{name}_swedish_ci" for name in ("latin1", "dec8", "swe7")},
    **{name: f"{name}_chinese_ci" for name in ("big5", "gb2312", "gbk", "gb18030")},
    **{name: f"{name}_japanese_ci" for name in ("sjis", "ujis", "cp932", "eucjpms")},
    "euckr": "euckr_korean_ci",
    "hp8": "hp8_english_ci",
    "latin5": "latin5_turkish_ci",
    "tis620": "tis620_thai_ci",
}


@dataclass
class Encoding:
    """The CHARACTER SET and COLLATE clauses of a database, a table or a column."""

    charset: str | None = None
    collate: str | None = None

    def accept(self, tokens: Tokens) -> bool:
        if tokens.accept("CHARACTER SET", "CHAR SET", "CHARSET"):
            self.charset = modern_name(tokens.setting())
        elif tokens.accept("COLLATE"):
            self.collate = modern_name(tokens.setting())
        else:
            return False
        return True

    def collation(self, inherited: str, mariadb: bool) -> str:
        if self.collate and self.collate != "default":
            if self.collate.startswith("uca1400"):  # MariaDB lets these leave out the character set
                return f"{self.charset or inherited.partition('_')[0]}_{self.collate}"
            return self.collate
        if self.charset in (None, "default"):
            return inherited
        if self.charset == "utf8mb4" and not mariadb:
            return "utf8mb4_0900_ai_ci"
        return _DEFAULT_COLLATIONS.get(self.charset or "", f"{self.charset}_general_ci")


@dataclass
class WrittenType:
    name: str
    sizes: list[int] = field(default_factory=list)
    members: list[str] = field(default_factory=list)  # of an ENUM or a SET
    unsigned: bool = False
    zerofill: bool = False
    binary_collation: bool = False
    encoding: Encoding = field(default_factory=Encoding)

    @classmethod
    def parse(cls, tokens: Tokens) -> WrittenType:
        if tokens.accept("BOOLEAN", "BOOL"):
            return cls("tinyint", [1])
        if tokens.accept("SERIAL"):
            return cls("bigint", unsigned=True)
        national = tokens.peek() in ("NATIONAL", "NCHAR", "NVARCHAR")
        tokens.accept("NATIONAL")
        if tokens.accept("NVARCHAR", "NCHAR VARCHAR", "NCHAR VARYING"):
            name = "varchar"
        elif tokens.accept("NCHAR"):
            name = "char"
        elif synonym := tokens.accept(*_SYNONYMS):
            name = _SYNONYMS[synonym]
        elif tokens.peek().lower() in _TYPES:
            name = tokens.take().text.lower()
        else:
            raise tokens.unexpected("a column type")
        written = cls(name, encoding=Encoding("utf8mb3" if national else None))
        if name in ("enum", "set"):
            written.members = [item.take("a value").value.rstrip(" ") for item in tokens.group()]
        elif tokens.peek() == "(" or name in ("varchar", "varbinary"):
            written.sizes = [item.number() for item in tokens.group()]
        return written

    def accept(self, tokens: Tokens) -> bool:
        """Step over a column attribute that is part of the type."""
        word = tokens.accept("SIGNED", "UNSIGNED", "ZEROFILL", "BINARY", "ASCII", "UNICODE")
        self.unsigned |= word in ("UNSIGNED", "ZEROFILL")
        self.zerofill |= word == "ZEROFILL"
        self.binary_collation |= word == "BINARY"
        if word in ("ASCII", "UNICODE"):
            self.encoding.charset = "latin1" if word == "ASCII" else "ucs2"
        return bool(word) or self.encoding.accept(tokens)

    def describe(self, column: Column, table_collation: str, mariadb: bool) -> Column:
        """`column` with this type, as a server of that kind would report it."""
        if self.name == "json" and mariadb:
            return replace(column, type="longtext", declaration="longtext", collation="utf8mb4_bin")
        name, collation = self.name, None
        if name in _CHARACTER_TYPES:
            collation = self.encoding.collation(table_collation, mariadb)
            if collation == "binary" and name in _AS_BINARY:
                name, collation = _AS_BINARY[name], None
            elif self.binary_collation and not self.encoding.collate:
                collation = f"{collation.partition('_')[0]}_bin"
        name, sizes = self._sized(name, collation, mariadb)
        arguments = [*map(str, sizes), *map(_quote, self.members)]
        declaration = name + (f"({','.join(arguments)})" if arguments else "")
        declaration += " unsigned" * self.unsigned + " zerofill" * self.zerofill
        precision = sizes[0] if name == "decimal" else None
        return replace(column, type=name, declaration=declaration, collation=collation, precision=precision)

    def _sized(self, name: str, collation: str | None, mariadb: bool) -> tuple[str, list[int]]:
        sizes = self.sizes
        if name in _INTEGERS:
            boolean = (name, sizes, self.unsigned) == ("tinyint", [1], False)
            shown = mariadb or self.zerofill or boolean
            return name, (sizes or [_INTEGERS[name][self.unsigned]]) if shown else []
        if name == "decimal":
            return name, [*(sizes or [10]), 0][:2]
        if name == "float" and len(sizes) == 1:
            return "float" if sizes[0] <= 24 else "double", []
        if name in ("text", "blob") and sizes:
            length = sizes[0] * _CHARACTER_BYTES.get((collation or "").partition("_")[0], 1)
            return next((size for size, limit in _LOB_SIZES.items() if length < limit), "long") + name, []
        if name in ("char", "binary", "bit"):
            return name, sizes or [1]
        if name == "year":
            return name, [4] if mariadb else []
        if name in ("geometrycollection", "geomcollection"):
            return "geometrycollection" if mariadb else "geomcollection", []
        return name, [] if name in ("time", "datetime", "timestamp") and sizes == [0] else sizes


def _quote(member: str) -> str:
    return "'" + member.replace("\\", "\\\\").replace("'", "''").replace("\n", "\\n").replace("\r", "\\r") + "'"
