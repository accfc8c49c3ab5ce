"""FROM clauses: tables, joins, derived tables, WITH queries and database views.

FROM posts p LEFT JOIN (SELECT id, name FROM users) u ON u.id = p.author
->  posts p, with the optional side users u where u.id = p.author;  the names p.*, u.id and u.name
"""

from __future__ import annotations

from dataclasses import replace

from sqlglot import exp

from blockaid.query.errors import Unsupported
from blockaid.query.logic.formula import Attr, Row, Unmodelled, tables
from blockaid.query.logic.policy import attributes
from blockaid.query.logic.schema import Table, fold_case
from blockaid.query.text import words
from blockaid.query.text.parser import expect_only
from blockaid.query.translate.access import column_attrs, expect_no_hint, hinted_columns, read_in_every_row
from blockaid.query.translate.conditions import Conditions
from blockaid.query.translate.names import DEFINITION, Columns, CommonTable, Namespace, Scope
from blockaid.query.translate.relation import (
    Field,
    Group,
    Output,
    Select,
    carried,
    combine,
    witness,
)
from blockaid.query.translate.stored_views import definition_of
from blockaid.query.translate.translation import Translation

_MAX_JOINED = 61  # the servers' own limit


def read_sources(translation: Translation, first: exp.Expr, joins: list[exp.Join], scope: Scope) -> Group:
    """Read a FROM clause, and leave its names in the scope."""
    scope.sought_by_on = []
    group, scope.names = _read_joins(translation, first, joins, scope)
    scope.check_on_clauses()
    return group


def _read_joins(
    translation: Translation, first: exp.Expr, joins: list[exp.Join], scope: Scope
) -> tuple[Group, Namespace]:
    # A comma binds looser than JOIN, so what comes before it waits here, unseen by ON clauses and outer joins.
    earlier, earlier_names = Group(), Namespace()
    group, names = _read_source(translation, first, scope)
    after_bare_join = False
    for join in joins:
        expect_only(join, "this", "on", "using", "side", "kind", "method")
        if join.kind not in ("", "INNER", "CROSS", "OUTER") or join.method not in ("", "NATURAL"):
            raise Unsupported(f"{join.kind or join.method} JOIN")
        if len(earlier_names.tables) + len(names.tables) >= _MAX_JOINED:
            raise Unsupported(f"a join of more than {_MAX_JOINED} tables, which the servers refuse too")
        if isinstance(join.this, exp.Lateral):
            scope.names = earlier_names + names
        right, right_names = _read_source(translation, join.this, scope)
        on, using = join.args.get("on"), [name.name for name in join.args.get("using") or ()]
        scope.has_plain_from &= join.side != "RIGHT" and bool(on or using or join.method)
        if not (join.kind or join.side or join.method or on or using):
            earlier.absorb(group)
            earlier_names += names
            group, names, after_bare_join = right, right_names, False
            continue
        if after_bare_join and (join.side == "RIGHT" or join.method or using):
            raise Unsupported("RIGHT JOIN, NATURAL JOIN or USING after a JOIN that has no condition")
        after_bare_join |= not (on or using or join.method)
        if join.side == "RIGHT":
            group, right = right, group
        scope.names = both = names + right_names
        conditions = Conditions(translation, scope)
        if on is not None:
            right.conditions.append(conditions.formula(on))
        if using or join.method:
            sides = (right_names, names) if join.side == "RIGHT" else (names, right_names)
            both.columns = _merge_columns(sides[0].columns, sides[1].columns, using, right, conditions)
        names = both
        if join.side:
            group.optionals.append(right)
        else:
            group.absorb(right)
    earlier.absorb(group)
    return earlier, earlier_names + names


def _merge_columns(kept: Columns, other: Columns, using: list[str], joined: Group, conditions: Conditions) -> Columns:
    """USING, or with no names NATURAL: equate the common columns, and show each once, from the side that is kept."""
    conditions.translation.column_order_is_certain = False
    if not using:
        if (
            kept.has_odd_names
            or other.has_odd_names
            or kept.invisible
            or other.invisible
            or (kept + other).is_catalogue
        ):
            raise Unsupported("NATURAL JOIN over columns with unclear names")
        using = [output.name for output in kept.listed if output.name and other.find(output.name)]
    for name in using:
        left, right = kept.find(name), other.find(name)
        if left is None or right is None or left in kept.invisible or right in other.invisible:
            raise Unsupported(f"the unknown column {name} in USING")
        joined.conditions.append(conditions.equality(left.field, right.field))
    common = {fold_case(name) for name in using}
    merged = [output for output in kept.listed if fold_case(output.name or "") in common]
    rest = [output for output in kept.listed + other.listed if fold_case(output.name or "") not in common]
    return Columns(merged + rest, kept.invisible + other.invisible, kept.is_catalogue or other.is_catalogue)


def _read_source(translation: Translation, node: exp.Expr, scope: Scope) -> tuple[Group, Namespace]:
    if joins := node.args.get("joins"):
        scope.has_plain_from &= node.arg_key == "this" and isinstance(node.parent, exp.Update | exp.Delete)
        node.set("joins", None)
        try:
            return _read_joins(translation, node, joins, scope)
        finally:
            node.set("joins", joins)  # a common table is read again at each use
    alias = node.args.get("alias")
    renamed = [name.name for name in alias.columns] if alias else []
    if isinstance(node, exp.Subquery):
        expect_only(node, "this", "alias")
        if alias is None:
            scope.has_plain_from = False
            return _read_source(translation, node.this, scope)
        group, columns = _read_derived(translation, node.this, renamed, scope.beside(None, scope.common_tables))
    elif isinstance(node, exp.Lateral) and isinstance(node.this, exp.Subquery):
        # Inside parentheses or beside RIGHT JOIN, the servers differ on which tables it sees.
        join = node.parent if isinstance(node.parent, exp.Join) else None
        if not isinstance((join or node).parent, exp.Select | exp.From) or (join and join.side == "RIGHT"):
            raise Unsupported("LATERAL or JSON_TABLE inside parentheses, after RIGHT JOIN, or as a table of a write")
        expect_only(node, "this", "alias")
        expect_only(node.this, "this", "alias")
        node = node if alias else node.this
        group, columns = _read_derived(
            translation,
            node.this.this if alias else node.this,
            node.alias_column_names,
            scope.beside(scope, scope.common_tables),
        )
    elif not isinstance(node, exp.Table) or not isinstance(node.this, exp.Identifier) or renamed:
        raise Unsupported("VALUES or a function in FROM; write a derived table of SELECT ... UNION ALL SELECT ...")
    elif not node.db and node.name.lower() in map(str.lower, scope.common_tables):
        expect_only(node, "this", "alias")
        expect_no_hint(translation, node)
        matches = [name for name in scope.common_tables if name.lower() == node.name.lower()]
        if matches != [node.name]:  # the servers differ on whether these names are case-sensitive
            raise Unsupported(f"the name {node.name}, which differs from a WITH name in case alone")
        node.meta[DEFINITION] = scope.common_tables[node.name].definition
        group, columns = _read_common_table(translation, scope.common_tables[node.name], scope)
    elif fold_case(node.db) == "information_schema":
        expect_only(node, "this", "db", "alias")
        if fold_case(node.name) not in words.CATALOGUE_TABLES:
            raise Unsupported(f"information_schema.{node.name}, which holds more than the schema")
        translation.reads_catalogue = True
        group, columns = Group(), Columns(is_catalogue=True, database=node.db)
    else:
        group, columns = _read_stored(translation, node, scope)
    return group, Namespace({scope.schema.fold(node.alias_or_name): columns}, columns)


def _read_stored(translation: Translation, node: exp.Table, scope: Scope) -> tuple[Group, Columns]:
    table = find_table(translation, node, is_written=node.find_ancestor(exp.Select) is None)
    if table.is_view:
        expect_no_hint(translation, node)
        with definition_of(translation, table) as query:
            names = [column.name for column in table.columns]
            group, columns = _read_derived(translation, query, names, scope.beside(None, {}))
        return group, replace(columns, database=translation.database)
    group, columns = base_table(translation, table)
    if hinted := hinted_columns(translation, node, table):
        translation.why_inexact = "an index hint or PARTITION in a policy; leave it out"
        group.conditions.append(Unmodelled(column_attrs(min(group.counted), table, hinted), what="a hint"))
    return group, columns


def find_table(translation: Translation, node: exp.Table, is_written: bool = True) -> Table:
    expect_only(node, "this", "db", "alias")
    schema = translation.policy.schema
    if schema.fold(node.db) != schema.fold(translation.database) if node.db else not translation.mode.in_database:
        own = "connection's database" if translation.mode.database else f"database {schema.database}"
        raise Unsupported(f"a table outside the {own}")
    table = schema.table(node.name)
    if table is None:
        raise Unsupported(f"the unknown table {node.name}")
    if table.is_view and is_written:
        raise Unsupported(f"a write through the database view {node.name}; use its tables instead")
    return table


def base_table(translation: Translation, table: Table) -> tuple[Group, Columns]:
    alias, columns = translation.new_alias(table), Columns(database=translation.database, is_table=True)
    translation.may_warn |= any(column.generated for column in table.columns)  # from the columns behind it
    for column in table.columns:
        reads = [Attr(alias, name) for name in attributes(column)]
        output = Output(column.name, Field(frozenset(reads), (), reads[0], column))
        (columns.invisible if column.invisible else columns.listed).append(output)
    return Group({alias: table}, [Row(alias, table.name)]), columns


def _read_common_table(translation: Translation, common: CommonTable, scope: Scope) -> tuple[Group, Columns]:
    """Within a recursive query, the rows so far are a table of which we know nothing, and that needs no check.

    If each step's other inputs are visible, then by induction so is the whole.
    """
    if common.own_columns is not None:
        marker = Attr(translation.new_alias(None), "")
        outputs = [Output(name, Field(frozenset({marker}))) for name in common.own_columns]
        return Group(stand_ins={marker.alias}), Columns(outputs)
    query, renamed, visible = common.definition.this, common.definition.alias_column_names, common.visible
    if common.is_recursive and isinstance(query.unnest(), exp.Union):
        first = query.unnest()
        while isinstance(first, exp.Union):
            first = first.this.unnest()
        names = [
            output.name for output in translation.read_query(translation, first, scope.beside(None, visible)).outputs
        ]
        visible = visible | {common.definition.alias: replace(common, own_columns=[*renamed] or names)}
    return _read_derived(translation, query, renamed, scope.beside(None, visible))


def _is_star_of_catalogue(node: exp.Expr) -> bool:
    parts = {name for name, part in node.args.items() if part}
    if not isinstance(node, exp.Select) or parts - {"where"} != {"expressions", "from_"}:
        return False
    table = node.args["from_"].this
    is_catalogue = isinstance(table, exp.Table) and fold_case(table.db) == "information_schema"
    return is_catalogue and [type(item) for item in node.expressions] == [exp.Star]


def _read_derived(translation: Translation, node: exp.Expr, renamed: list[str], scope: Scope) -> tuple[Group, Columns]:
    if not renamed and _is_star_of_catalogue(node):  # only the columns that are named outside it are read
        (nameless := node.copy()).set("expressions", [exp.Null()])
        translation.read_query(translation, nameless, scope)
        return Group(), Columns(is_catalogue=True)
    query = translation.read_query(translation, node, scope)
    if renamed and (len(renamed) != len(query.outputs) or not translation.column_order_is_certain):
        raise Unsupported("a column list that we cannot match with its derived table")
    # `x` in `LEFT JOIN (SELECT 1 AS x FROM t) d` reads no column, yet shows whether the join matched. So it reads this.
    marker = Attr(translation.new_alias(None), "")
    if scope.parent is not None:  # LATERAL: its rows are a subquery of each row before it
        group = Group(conditions=[Unmodelled(query.escapes)], derived=[translation.add_subquery(query)])
        fields = [Field(query.escapes | {marker}) for _ in query.outputs]
        # MySQL may miss that this makes its subquery correlated, and run it once, on whichever row comes first.
        read_in_every_row(translation, query.escapes & scope.parent.escapes)
    elif isinstance(query, Select) and query.is_plain and not (query.distinct or query.ordered or query.limit):
        group = query.source
        fields = [o.field if o.field.attr else combine((o.field, Field(frozenset({marker})))) for o in query.outputs]
    else:
        rows = witness(query)
        group = Group(conditions=[rows], derived=[translation.add_subquery(query)], stand_ins=set(tables(rows)))
        fields = [
            Field(frozenset({marker}), (), output.field.attr, output.field.column, indirect=True)
            if isinstance(query, Select) and carried(query, output.field, translation.policy) and output.field.attr
            and output.field.attr.alias in group.stand_ins
            else Field(frozenset({marker}))
            for output in query.outputs
        ]  # fmt: skip
    group.stand_ins.add(marker.alias)
    names: list[str | None] = [*renamed] if renamed else [output.name for output in query.outputs]
    return group, Columns([Output(name, field) for name, field in zip(names, fields, strict=True)])
