"""SELECT statements and FROM clauses, from sqlglot's tree to the records of `relation`.

SELECT p.title FROM posts p LEFT JOIN users u ON u.id = p.author WHERE p.id = 5
->  source: posts p with p.id = ?0, and the optional side users u with u.id = p.author;  shown: p.title
"""

from __future__ import annotations

from dataclasses import replace

from sqlglot import exp

from blockaid.query.errors import Unsupported
from blockaid.query.logic.formula import Attr, Row, Unmodelled, tables
from blockaid.query.logic.policy import attributes
from blockaid.query.logic.schema import Table, fold_case
from blockaid.query.text import words
from blockaid.query.text.lexer import Kind
from blockaid.query.text.parser import expect_only, function_name, in_sql_words, slot_of, unwrap
from blockaid.query.translate import expressions
from blockaid.query.translate.access import column_attrs, expect_no_hint, hinted_columns
from blockaid.query.translate.conditions import Conditions
from blockaid.query.translate.extremes import distrust_shortcuts, seeks_extremes
from blockaid.query.translate.names import DEFINITION, Clause, Columns, CommonTable, Namespace, Scope, is_ordinary
from blockaid.query.translate.relation import (
    MANY,
    NO_COUNT,
    Compound,
    Field,
    Group,
    Output,
    Proves,
    Query,
    Select,
    carried,
    combine,
    make_joins_inner,
    witness,
)
from blockaid.query.translate.stored_views import definition_of
from blockaid.query.translate.translation import Translation

_COUNT_KINDS = (Kind.INTEGER, Kind.BOUND_STRING, Kind.BOUND_DIGITS)
_MAX_JOINED = 61  # the servers' own limit
_ENDINGS = ("with_", "order", "limit", "offset")


def read_query(translation: Translation, node: exp.Expr, scope: Scope) -> Query:
    _define_common_tables(translation, node, scope)
    if isinstance(node, exp.Select):
        return _read_select(translation, node, scope)
    if isinstance(node, exp.Subquery):
        expect_only(node, "this", *_ENDINGS)
        operands = [node.this]
    elif isinstance(node, exp.SetOperation):
        expect_only(node, "this", "expression", "distinct", *_ENDINGS)
        operands = _operands(node)
    else:
        raise Unsupported(f"{in_sql_words(node.key)} in place of a query")
    branches = [read_query(translation, part, scope.beside(scope.parent, scope.common_tables)) for part in operands]
    limit, offset = _read_limit(translation, node)
    order = node.args.get("order")
    if len(branches) == 1:
        if order is None and limit is None:
            return branches[0]
        if branches[0].limit is not None:  # some servers let the outer clause replace the inner one
            raise Unsupported("ORDER BY or LIMIT around a parenthesised query that has a LIMIT")
    result = Compound(
        branches, isinstance(node, exp.Union | exp.Subquery), bool(node.args.get("distinct")), limit, offset
    )
    for item in order.expressions if order else ():
        # Around a lone SELECT, a server may read an expression's names as the columns of its tables.
        is_plain = slot_of(item.this) is not None or isinstance(item.this, exp.Column)
        of_result = Scope(scope.schema, names=Namespace({}, Columns(result.outputs)))
        if not (is_plain or isinstance(node.unnest(), exp.SetOperation)) or item.find(exp.Select):
            raise Unsupported(
                "this ORDER BY after a UNION or parentheses; select the expression, and order by its alias"
            )
        expressions.read(translation, item, of_result)
    return result


def _operands(node: exp.SetOperation) -> list[exp.Expr]:
    """A chain of like UNIONs is one operation, however long."""
    operands, first = [node.expression], node.this
    while isinstance(node, exp.Union) and isinstance(first, exp.Union):
        if first.args.get("distinct") != node.args.get("distinct") or any(map(first.args.get, _ENDINGS)):
            break
        expect_only(first, "this", "expression", "distinct")
        operands.append(first.expression)
        first = first.this
    return [first, *reversed(operands)]


def _define_common_tables(translation: Translation, node: exp.Expr, scope: Scope) -> None:
    if (clause := node.args.get("with_")) is None:
        return
    expect_only(clause, "expressions", "recursive")
    for definition in clause.expressions:
        expect_only(definition, "this", "alias")
        if not translation.is_policy:
            _check_unique(translation, definition)
        common = CommonTable(definition, scope.common_tables, bool(clause.args.get("recursive")))
        scope.common_tables = scope.common_tables | {definition.alias: common}


def _check_unique(translation: Translation, definition: exp.CTE) -> None:
    """The servers differ on where a WITH name is visible, so it must be one that can mean nothing else."""
    name = definition.alias.lower()
    is_table = name in map(str.lower, translation.policy.schema.tables) or not translation.mode.in_database
    is_repeated = translation.common_names.setdefault(name, id(definition)) != id(definition)
    if is_table or is_repeated or not is_ordinary(definition.alias):
        raise Unsupported(
            f"the WITH name {definition.alias}, which could also mean a table or another WITH query; rename it"
        )


def _read_limit(translation: Translation, node: exp.Expr) -> tuple[int | None, int]:
    def count(name: str) -> int | None:
        if (clause := node.args.get(name)) is None:
            return None
        expect_only(clause, "expression")
        slot = slot_of(clause.expression)
        is_number = slot is not None and translation.parsed.kinds[slot] in _COUNT_KINDS
        if slot is None or not is_number or (found := translation.variant.counts.get(slot, MANY)) <= NO_COUNT:
            raise Unsupported(f"{name.upper()} with something other than a whole number")
        return found

    limit = count("limit")
    if limit is not None and translation.parsed.counts_found_rows and node.find_ancestor(exp.Select) is None:
        limit = MANY  # the rows beyond it are counted
    return limit, count("offset") or 0


def _read_select(translation: Translation, node: exp.Select, scope: Scope) -> Select:
    expect_only(node, "expressions", "distinct", "from_", "joins", "where", "group", "having", "windows", *_ENDINGS)
    if distinct := node.args.get("distinct"):
        expect_only(distinct)
    scope.aliases = {
        fold_case(item.alias)
        for item in node.expressions
        if isinstance(item, exp.Alias) and not (isinstance(item.this, exp.Column) and item.this.name == item.alias)
    }
    scope.item_names = {name for item in node.expressions if (name := _item_name(item)) is not None}
    scope.seeks_extremes |= seeks_extremes(node) and not translation.is_policy
    source = Group()
    if clause := node.args.get("from_"):
        source = read_sources(translation, clause.this, node.args.get("joins") or [], scope)
    elif node.args.get("joins"):
        raise Unsupported("JOIN without FROM")
    read_filter(translation, node, source, scope)
    scope.clause = Clause.SELECT
    outputs = read_outputs(translation, node.expressions, scope)
    used: list[Field] = []
    scope.kept = _selected_by_name(node.expressions, scope)
    used += [expressions.read_window(translation, window, scope) for window in node.args.get("windows") or ()]
    select = Select(source, outputs, Field(), distinct=bool(distinct))
    if group := node.args.get("group"):
        scope.clause, scope.is_grouped = Clause.GROUP_BY, True
        expect_only(group, "expressions", "rollup")
        for rollup in group.args.get("rollup") or ():
            expect_only(rollup)
        keys = [expressions.read(translation, key, scope) for key in group.expressions]
        select.grouped_by = frozenset(key.attr for key in keys if key.attr is not None)
        select.rolls_up = bool(group.args.get("rollup"))
        used += keys
        scope.kept += keys
    if having := node.args.get("having"):
        scope.clause, select.filters_groups = Clause.HAVING, True
        used.append(expressions.read(translation, having.this, scope))
    if order := node.args.get("order"):
        scope.clause, select.ordered = Clause.ORDER_BY, True
        expect_only(order, "expressions")
        for item in order.expressions:
            key = item.this
            name = fold_case(key.name) if isinstance(key, exp.Column) and not key.table else None
            named = [output.field for output in outputs if is_ordinary(name) and fold_case(output.name or "") == name]
            used += named or [expressions.read(translation, key if isinstance(key, exp.Column) else item, scope)]
            is_plain = bool(named) or (isinstance(key, exp.Column) and used[-1].attr is not None)
            used += () if is_plain else (output.field for output in outputs)  # it may mean one, by position or alias
    select.limit, select.offset = _read_limit(translation, node)
    select.picked_by, select.escapes = combine(used), frozenset(scope.escapes)
    select.shown = combine([*(output.field for output in outputs), *used])
    select.aggregated, select.counts = scope.aggregated, scope.counts or translation.is_volatile
    # MariaDB can fill an aggregate's only row from a table row that the filter rejected.
    if select.pads and (scope.has_window or (scope.has_bare_column and select.grouped_by is None)):
        raise Unsupported(
            "a window with ROLLUP; apply it to a derived table"
            if select.rolls_up
            else "a window or a plain column beside an aggregate that has no GROUP BY; add GROUP BY, or use MIN()"
        )
    return select


def _item_name(item: exp.Expr) -> str | None:
    """The name by which a select item could hide another column: "" for a constant, which is named after its text."""
    value = unwrap(item)
    if isinstance(item, exp.Alias) or (isinstance(value, exp.Column) and value.table and not value.is_star):
        return fold_case(item.alias or value.name)
    is_constant = isinstance(value, exp.Placeholder | exp.Null | exp.Boolean)
    return "" if is_constant or function_name(value) in words.BARE_FUNCTIONS else None


def _selected_by_name(items: list[exp.Expr], scope: Scope) -> list[Field]:
    found: list[Field] = []
    for item in items:
        value = item.this if isinstance(item, exp.Alias) and item.alias == item.this.name else item
        columns = scope.table(value) if isinstance(value, exp.Column) and value.table else scope.names.columns
        if columns is not None and value.is_star and isinstance(value, exp.Column | exp.Star):
            found += (output.field for output in columns.listed)
        elif columns is not None and isinstance(value, exp.Column) and (output := columns.find(value.name)):
            found.append(output.field)
    return found


def read_filter(translation: Translation, node: exp.Expr, source: Group, scope: Scope) -> None:
    if where := node.args.get("where"):
        source.conditions.append(Conditions(translation, scope).formula(where.this))
    make_joins_inner(source, translation.policy)
    if scope.seeks_extremes:
        distrust_shortcuts(source, translation)


def read_outputs(translation: Translation, items: list[exp.Expr], scope: Scope) -> list[Output]:
    outputs: list[Output] = []
    for item in items:
        if isinstance(item, exp.Star) or (isinstance(item, exp.Column) and isinstance(item.this, exp.Star)):
            columns = scope.table(item) if isinstance(item, exp.Column) else scope.names.columns
            if columns is None:
                raise Unsupported("* of an unknown table")
            if columns.is_catalogue:
                raise Unsupported("* of a table in information_schema; name the columns")
            expect_only(item.this if isinstance(item, exp.Column) else item)
            outputs += (
                replace(output, is_from_star=is_ordinary(output.name) or output.field.column is not None)
                for output in columns.listed
            )
            scope.has_bare_column = True
            continue
        value = unwrap(item.this if isinstance(item, exp.Alias) else item)
        name = item.alias if isinstance(item, exp.Alias) else value.name if isinstance(value, exp.Column) else None
        output = Output(name, expressions.read(translation, value, scope))
        if isinstance(value, exp.Exists):
            output = replace(output, proves=Proves.EXISTS)
        elif function_name(value) in ("MIN", "MAX") and [type(part) for part in value.expressions] == [exp.Column]:
            scope.in_aggregate = True
            argument = expressions.read(translation, value.expressions[0], scope)
            scope.in_aggregate = False
            output = replace(output, proves=Proves.EXTREME, argument=argument)
        elif function_name(value) == "COUNT" or (
            isinstance(value, exp.GT) and _is_count_above_number(translation, value)
        ):
            output = replace(output, proves=Proves.COUNT)
        outputs.append(output)
    return outputs


def _is_count_above_number(translation: Translation, test: exp.GT) -> bool:
    slot = slot_of(test.expression)
    return function_name(test.this) == "COUNT" and slot is not None and translation.variant.counts.get(slot) in (0, 1)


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
        return group, replace(columns, database=scope.schema.database)
    group, columns = base_table(translation, table)
    if hinted := hinted_columns(translation, node, table):
        translation.why_inexact = "an index hint or PARTITION in a policy; leave it out"
        group.conditions.append(Unmodelled(column_attrs(min(group.counted), table, hinted), what="a hint"))
    return group, columns


def find_table(translation: Translation, node: exp.Table, is_written: bool = True) -> Table:
    expect_only(node, "this", "db", "alias")
    schema = translation.policy.schema
    if schema.fold(node.db) != schema.fold(schema.database) if node.db else not translation.mode.in_database:
        raise Unsupported(f"a table outside the database {schema.database}")
    table = schema.table(node.name)
    if table is None:
        raise Unsupported(f"the unknown table {node.name}")
    if table.is_view and is_written:
        raise Unsupported(f"a write through the database view {node.name}; use its tables instead")
    return table


def base_table(translation: Translation, table: Table) -> tuple[Group, Columns]:
    alias, columns = translation.new_alias(table), Columns(database=translation.policy.schema.database, is_table=True)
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
        names = [output.name for output in read_query(translation, first, scope.beside(None, visible)).outputs]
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
        read_query(translation, nameless, scope)
        return Group(), Columns(is_catalogue=True)
    query = read_query(translation, node, scope)
    if renamed and (len(renamed) != len(query.outputs) or not translation.column_order_is_certain):
        raise Unsupported("a column list that we cannot match with its derived table")
    # `x` in `LEFT JOIN (SELECT 1 AS x FROM t) d` reads no column, yet shows whether the join matched. So it reads this.
    marker = Attr(translation.new_alias(None), "")
    if scope.parent is not None:  # LATERAL: its rows are a subquery of each row before it
        group = Group(conditions=[Unmodelled(query.escapes)], derived=[translation.add_subquery(query)])
        fields = [Field(query.escapes | {marker}) for _ in query.outputs]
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
