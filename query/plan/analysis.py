"""From a statement's shape to its plan."""

from __future__ import annotations

from sqlglot import exp

from blockaid.query.errors import Code, Unsupported
from blockaid.query.logic import codec
from blockaid.query.logic.formula import Attr, Formula, Var, atoms, attrs, renumber, tables
from blockaid.query.logic.policy import Policy
from blockaid.query.plan.changes import read_change
from blockaid.query.plan.facts import FactBuilder, equated_columns
from blockaid.query.plan.footprint import Footprint
from blockaid.query.plan.inserts import read_insert
from blockaid.query.plan.records import Check, Plan
from blockaid.query.text import words
from blockaid.query.text.controls import Control, SetContext, read_control
from blockaid.query.text.lexer import Mode, Token, tokenize
from blockaid.query.text.parser import Parsed, parse
from blockaid.query.translate.inputs import EACH
from blockaid.query.translate.names import Scope
from blockaid.query.translate.relation import Query
from blockaid.query.translate.selects import read_query
from blockaid.query.translate.translation import Translation, Variant

_DATA_STATEMENTS = ("SELECT", "WITH", "(", "INSERT", "REPLACE", "UPDATE", "DELETE")


def recognise(shape: bytes, mode: Mode) -> Parsed | Control | SetContext:
    """Parse a statement that touches data; read any other to the end."""
    tokens = tokenize(shape, mode)
    if not tokens or tokens[0].word not in _DATA_STATEMENTS:
        return read_control(tokens)
    replaces = tokens[0].word == "REPLACE"
    if replaces:
        tokens[0] = Token("word", "INSERT")
    parsed = parse(tokens, mode)
    parsed.replaces = replaces
    return parsed


def analyse(
    parsed: Parsed, shape: bytes, mode: Mode, policy: Policy, variant: Variant, for_cache_key: bool = False
) -> Plan:
    """Raises `Unsupported` for whatever is not understood.

    The queries of a cache key may name _NOW, and are checked as sets.
    """
    translation = Translation(policy, parsed, mode, read_query, variant, names_parameters=for_cache_key)
    try:
        return _plan(translation, shape, for_cache_key)
    except RecursionError:
        raise Unsupported("an expression nested too deeply", Code.TOO_DEEP) from None


def _plan(translation: Translation, shape: bytes, as_set: bool) -> Plan:
    tree, plan = translation.parsed.tree, Plan()
    reads: list[Query]
    if isinstance(tree, exp.Insert | exp.Update | exp.Delete):
        if isinstance(tree, exp.Insert):
            write = read_insert(translation, tree, translation.parsed.replaces, shape)
        else:
            write = read_change(translation, tree)
        reads, plan.facts, plan.effect = write.reads, write.facts, write.effect
        plan.taints_warnings = write.touches_stored_rows
    else:
        reads = [read_query(translation, tree, Scope(translation.policy.schema))]
        builder = FactBuilder(translation, shape)
        plan.facts = builder.build(builder.of_query(reads[0]), reads[0].outputs)
        plan.is_read = True
        plan.taints_warnings = translation.may_warn if any(translation.aliases) else None
    if any(translation.aliases):
        if translation.reads_catalogue:
            raise Unsupported("information_schema and the application's tables in one statement")
        if acting := translation.parsed.functions & words.ACTING_FUNCTIONS:
            raise Unsupported(f"{min(acting)} in a statement that uses a table")
    plan.wants_rows = any(fact.from_rows for fact in plan.facts)

    footprint = Footprint(translation)
    for query in reads:
        footprint.add(query, as_set)
    # The servers evaluate these even if no row needs them, and ROUND(1.5, (SELECT ...)) shows one in a column's type.
    for index in translation.constant_subqueries:
        footprint.add(translation.subqueries[index])
    checks: dict[tuple[bytes, tuple[int, ...]], Check] = {}
    public: dict[str, None] = {}
    plan.whole_lists_may_help = translation.has_negated_list
    for head, where in footprint.queries:
        if (views := _public_views(translation.policy, head, where)) is not None:
            public.update(dict.fromkeys(views))
            continue
        basic, indexes = renumber(head, where)
        inputs = tuple(translation.inputs[index] for index in indexes)
        lists = tuple(index for index, source in enumerate(inputs) if source.member == EACH)
        check = Check(basic, codec.pack(basic), inputs, lists, equated_columns(basic.where, len(inputs)), shape)
        checks.setdefault((check.key, tuple(indexes)), check)
        # Where the result shows the listed column, each member's rows can be picked from the whole's.
        split = [atom for atom in atoms(basic.where) if any(isinstance(t, Var) and t.index in lists for t in atom.args)]
        plan.whole_lists_may_help |= any(not attrs(atom) <= set(basic.head) for atom in split)
    plan.checks, plan.public_views = list(checks.values()), tuple(public)
    return plan


def _public_views(policy: Policy, head: set[Attr], where: Formula) -> list[str] | None:
    """Fast accept: for each table, a view with no condition that shows all that the query uses of it."""
    used = head | attrs(where)
    views = []
    for alias, table in tables(where).items():
        names = {attr.name for attr in used if attr.alias == alias}
        covering = [view for view, shown in policy.public.get(table, ()) if names <= shown]
        if not covering:
            return None
        views.append(covering[0])
    return views
