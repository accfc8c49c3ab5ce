"""From a statement's shape to its plan.

    SELECT title FROM posts WHERE id = ?
    ->  check:  is the title of post ?0 visible?      learn:  from each row, that there is a post ?0

The passes, in order: `recognise` parses, `translate` resolves names and filters, `footprint` finds what must be
visible, and `facts` what the result will prove.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from sqlglot import exp

from blockaid.query.errors import Code, Unsupported
from blockaid.query.logic.formula import Var, atoms, attrs, conjoin, tables
from blockaid.query.logic.policy import Policy
from blockaid.query.plan.changes import read_change
from blockaid.query.plan.columns import Expected, ExpectedColumns
from blockaid.query.plan.facts import FactBuilder, make_check
from blockaid.query.plan.footprint import Footprint, Needed
from blockaid.query.plan.inserts import read_insert
from blockaid.query.plan.obligations import Change, obligation
from blockaid.query.plan.outline import outline_of
from blockaid.query.plan.records import AT_PROXY_TIME, Check, Plan
from blockaid.query.text import words
from blockaid.query.text.controls import Control, SetContext, asks_for_found_rows, read_control
from blockaid.query.text.lexer import Mode, Token, TokenType, tokenize
from blockaid.query.text.parser import Parsed, parse
from blockaid.query.translate.access import every_row
from blockaid.query.translate.inputs import Input
from blockaid.query.translate.names import Scope
from blockaid.query.translate.relation import Output, Query
from blockaid.query.translate.selects import read_query
from blockaid.query.translate.translation import Approach, Translation, Variant

_DATA_STATEMENTS = ("SELECT", "WITH", "(", "INSERT", "REPLACE", "UPDATE", "DELETE")
# Rails sends these two in one query.
_ISOLATED_BEGIN = re.compile(
    rb"\s*+(SET\s+TRANSACTION\s[A-Z\s,]++);\s*+(BEGIN|START\s+TRANSACTION[A-Z\s,]*+)[;\s]*+", re.IGNORECASE
)
_EXPLAIN = re.compile(
    r"(EXPLAIN|DESCRIBE|DESC|ANALYZE)( ANALYZE| EXTENDED| PARTITIONS)?( FORMAT = \w+)? "
    r"(?=(SELECT|WITH|UPDATE|DELETE|\() )"
)


def recognise(shape: bytes, mode: Mode) -> Parsed | Control | SetContext:
    """Parse a statement that touches data; read any other to the end."""
    if both := _ISOLATED_BEGIN.fullmatch(shape):
        _, begin = (read_control(tokenize(statement, mode)) for statement in both.groups())
        assert isinstance(begin, Control)
        return replace(begin, statements=both.groups())
    tokens = tokenize(shape, mode)
    if explain := _EXPLAIN.match(" ".join(token.word or "?" for token in tokens[:8])):
        return replace(parse(tokens[len(explain[0].split()) :], mode), is_explained=True)
    if not tokens or tokens[0].word not in _DATA_STATEMENTS or asks_for_found_rows(tokens):
        return read_control(tokens)
    replaces = tokens[0].word == "REPLACE"
    if replaces:
        tokens[0] = Token(TokenType.WORD, "INSERT")
    if tokens[0].word in ("UPDATE", "DELETE") and tokens[1:2] and tokens[1].word == "IGNORE":
        del tokens[1]  # it may skip rows, and clamps only values that we do not claim to know
    parsed = parse(tokens, mode)
    parsed.replaces, parsed.may_lock = replaces, any(token.word in ("FOR", "LOCK") for token in tokens)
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
    changes: list[Change] = []
    if translation.parsed.is_explained:
        reads, outputs, plan.is_read = _explained(translation), list[Output](), True
    elif isinstance(tree, exp.Insert | exp.Update | exp.Delete):
        if isinstance(tree, exp.Insert):
            write = read_insert(translation, tree, translation.parsed.replaces, shape)
        else:
            write = read_change(translation, tree)
        reads, plan.facts, plan.effect, outputs = write.reads, write.facts, write.effect, write.returned
        plan.warnings_may_quote_rows, changes = write.touches_stored_rows, write.changes
    else:
        reads = [read_query(translation, tree, Scope(translation.policy.schema))]
        builder, outputs = FactBuilder(translation, shape), reads[0].outputs
        plan.facts, plan.is_read = builder.build(builder.of_query(reads[0]), outputs), True
        plan.warnings_may_quote_rows = translation.may_warn and any(translation.aliases)
    plan.uses_tables = any(translation.aliases)
    if plan.uses_tables:
        if translation.reads_catalogue:
            raise Unsupported("information_schema and the application's tables in one statement")
        if acting := translation.parsed.functions & words.ACTING_FUNCTIONS:
            raise Unsupported(f"{min(acting)} in a statement that uses a table")
        plan.columns = _expected_columns(translation, outputs) if outputs else None
    plan.wants_rows = any(fact.from_rows for fact in plan.facts)

    plan.takes_locks = translation.parsed.may_lock or not plan.is_read
    plan.reads_last_statement = translation.parsed.has_variables or "ROW_COUNT" in translation.parsed.functions
    plan.counts_found_rows = translation.parsed.counts_found_rows and plan.is_read and bool(outputs)

    # The probes that follow a held result would change what FOUND_ROWS() gives.
    may_outline = translation.policy.allows_probes and plan.is_read and not as_set and not plan.counts_found_rows
    outline = outline_of(reads[0], translation, shape) if may_outline and outputs else None
    if outline is not None and translation.variant.approach is Approach.OUTLINE:
        reads, plan.releases = [outline[0]], outline[1]
    footprint = Footprint(translation, is_coarse=translation.variant.approach is Approach.COARSE)
    for query in reads:
        footprint.add(query, as_set)
    # The servers evaluate these even if no row needs them, and ROUND(1.5, (SELECT ...)) shows one in a column's type.
    for index in translation.constant_subqueries:
        footprint.add(translation.subqueries[index])
    obligations = [Needed(set(), *found) for change in changes if (found := obligation(translation, change))]
    _add_checks(plan, [*obligations, *footprint.queries], translation, shape)

    for approach, may_help in (
        (Approach.WHOLE_LISTS, translation.has_negated_list or any(map(_hides_listed_column, plan.checks))),
        (Approach.NO_REPEATS, translation.has_server_condition),
        (Approach.COARSE, footprint.has_long_or),
        (Approach.FINE, footprint.has_many_literals),
        (Approach.PICKS, translation.has_pick),
        (Approach.OUTLINE, outline is not None),
    ):
        plan.other_approaches += [approach] * may_help
    return plan


def _explained(translation: Translation) -> list[Query]:
    """A plan shows statistics, and the values that the server looked up to make it. So all must be visible."""
    if not isinstance(translation.parsed.tree, exp.Query):
        raise Unsupported("EXPLAIN of a write; explain a SELECT with the same filter")
    read_query(translation, translation.parsed.tree, Scope(translation.policy.schema))
    stored = translation.policy.schema.tables
    used = {table.name: table for table in translation.aliases if table is not None and table.name in stored}
    return [every_row(translation, table) for table in used.values()]


def _expected_columns(translation: Translation, outputs: Sequence[Output]) -> ExpectedColumns:
    def name(output: Output) -> bytes | None:
        text = output.name if output.is_from_star else None
        is_sent_as_is = text is not None and (text.isascii() or translation.mode.results_charset == "utf8mb4")
        return text.encode().lower() if text and is_sent_as_is else None

    expected = [Expected(name(output), output.field.column) for output in outputs]
    return ExpectedColumns(expected, translation.column_order_is_certain)


def _add_checks(plan: Plan, queries: Sequence[Needed], translation: Translation, shape: bytes) -> None:
    checks: dict[tuple[bytes, tuple[Input, ...]], Check] = {}
    public: dict[str, None] = {}
    for head, where, denial, advice in queries:
        if (views := translation.policy.theory.showing_everyone(tables(where), head | attrs(where))) is not None:
            public.update(dict.fromkeys(view.name for view in views))  # a fast accept
        else:
            is_timed = translation.names_parameters and any(AT_PROXY_TIME.args[0] in a.args for a in atoms(where))
            check = make_check(head, conjoin(where, *[AT_PROXY_TIME] * is_timed), translation.inputs, shape, denial)
            check.advice = advice
            checks.setdefault((check.key, check.inputs), check)
    plan.checks, plan.public_views = list(checks.values()), tuple(public)


def _hides_listed_column(check: Check) -> bool:
    """Where the result shows the column of an IN list, each member's rows can be picked from those of the whole
    list.
    """
    listed = [variable for variable in check.listed if not check.inputs[variable].is_in_row]
    tests = (a for a in atoms(check.query.where) if any(isinstance(t, Var) and t.index in listed for t in a.args))
    return any(not attrs(atom) <= set(check.query.head) for atom in tests)
