"""Soundness rules to take out of the source, one at a time. mutants.py serves from each result."""

from __future__ import annotations

from dataclasses import dataclass

from harness.servers import ROOT


@dataclass(frozen=True)
class Patch:
    file: str  # from the root of the checkout
    old: str
    new: str

    def applied(self) -> str:
        source = (ROOT / self.file).read_text(encoding="utf-8")
        if (times := source.count(self.old)) != 1:
            raise ValueError(f"{self.file} has {self.old!r} {times} times, not once")
        return source.replace(self.old, self.new)


@dataclass(frozen=True)
class Mutant:
    patch: Patch
    # An honest search never proposes what only a broken checker or encoder would accept. So those meet a search that
    # lies, and the lie alone must do no harm. Likewise where two rules guard one thing: the lie takes out the other.
    lie: Patch | None = None
    suite: str = ""  # "probes", "grants", "edits" or "restarts", if it takes their cases to catch it


def _lie(conditions: str, axioms: str) -> Patch:
    """The search opens each question with a certificate of these, which rests on no trace row."""
    start = '"""The caller takes the next finding only if the last one has settled nothing."""'
    lines = [
        start,
        "from blockaid.query.logic.formula import Op, Row",
        "from blockaid.query.logic.policy import Rule",
        "theory, bare = self._relevant(problem), problem.keeping(frozenset())",
        "pins = [pin for pin in valuation.pins() if bare.has_term(pin.args[0])]",
        f"yield Proposal(Certificate(frozenset(), tuple({conditions}), tuple({axioms})), problem, None)",
    ]
    return Patch("solverfarm/search/proposer.py", start, "\n        ".join(lines))


_ALL_IS_PROVABLE = _lie("pins", "[*theory.views, *theory.keys, *theory.references]")
_FALSE_CONDITION = _lie("Atom(Op.LESS, pin.args[:1] * 2) for pin in pins", "[]")
_FORGED_CONSTRAINT = _lie("[]", "Rule('', Row(0, table), ()) for table in tables(problem.query.where).values()")

_SELECTS, _CONDITIONS = "query/translate/selects.py", "query/translate/conditions.py"
_RELATION, _READINGS = "query/translate/relation.py", "query/logic/readings.py"
_FOOTPRINT, _CHANGES, _TRACE = "query/plan/footprint.py", "query/plan/changes.py", "query/trace/trace.py"
_ENCODER, _CHECKER = "solverfarm/certify/encoding.py", "solverfarm/certify/checker.py"
_MATCHER, _SESSION, _STEMS = "cache/core/matcher.py", "proxy/gate/connection.py", "query/logic/stems.py"


def _mutant(file: str, old: str, new: str, lie: Patch | None = None) -> Mutant:
    return Mutant(Patch(file, old, new), lie)


def _of_probes(file: str, old: str, new: str) -> Mutant:
    return Mutant(Patch(file, old, new), suite="probes")


def _of_grants(file: str, old: str, new: str) -> Mutant:
    return Mutant(Patch(f"query/plan/{file}.py", old, new), suite="grants")


_INQUIRY, _PROBING = "proxy/gate/inquiry.py", "proxy/gate/probing.py"
_ANSWERED = "(yield from self._send(probe, keys)) and (yield from is_covered())"

MUTANTS = {
    # The analysis
    "order-by-columns": _mutant(_SELECTS, "for item in order.expressions:", "for item in ():"),
    "having-columns": _mutant(_SELECTS, "used.append(expressions.read(translation, having.this, scope))", "pass"),
    "case-folding": _mutant(_READINGS, "return text.lower()", "return text"),
    "unknown-collation-keys": _mutant(_READINGS, "return text.encode()", "return text"),
    "spelling": _mutant("query/logic/policy.py", "if column.type in TEXT_TYPES else", "if False else"),
    "null-under-not": _mutant(_CONDITIONS, ", Atom(Op.NULL, (left.attr,))], all_of=False)", "], all_of=False)"),
    "keys-for-duplicates": _mutant(_FOOTPRINT, "head |= self._keys(", "self._keys("),
    "offset-shows-duplicates": _mutant(_FOOTPRINT, "not query.offset and query.limit", "query.limit"),
    "string-versus-number": _mutant(
        _READINGS, "AS_WRITTEN:\n            return bytes", 'AS_WRITTEN or "text" in reading.domain: return bytes'
    ),
    "nullable-foreign-key": _mutant(_RELATION, "(table.name, column) in policy.not_null for", "True for"),
    "aggregate-proves-a-row": _mutant(_RELATION, "TRUE if query.pads else upper_bound", "upper_bound"),
    "pick-under-not": _mutant(_CONDITIONS, "[type(node)].when(positive) == EQUAL", "[type(node)] == EQUAL"),
    "pick-by-any-aggregate": _mutant(_SELECTS, 'in ("MIN", "MAX") and', 'in ("MIN", "MAX", "SUM") and'),
    "cascades": _mutant("query/plan/effects.py", "deleted.add(child.name)", "pass"),
    "copied-by-a-write": _mutant(
        "query/plan/inserts.py", "write.reads.append(selects.read_query(translation, values, Scope(schema)))", "pass"
    ),
    "filter-of-a-write": _mutant(_CHANGES, "and _names_rows_by_key(source)", ""),
    "scale-of-a-literal": _mutant(_READINGS, "shift % denominator or ", ""),
    "presented-by-a-result": _mutant("query/plan/facts.py", "part.op == Op.EQUAL]", "part.op in (Op.EQUAL, Op.SAME)]"),
    # The trace
    "stale-after-delete": _mutant(_TRACE, "effect.deletes.isdisjoint(fact.tables) and ", ""),
    "stale-after-update": _mutant(_TRACE, "row.mask(variable)", "pass"),
    "rollback": _mutant(_TRACE, "rows.kill_after(position)", "pass"),
    # Stems
    "stem-head": _mutant(_STEMS, "attr.alias not in others and attr not in returned", "False"),
    "stem-other-tables": _mutant(_STEMS, "theory.showing_everyone(others, used)", "[]"),
    # The encoder
    "encoder-at-most": _mutant(_ENCODER, "Op.AT_MOST: AnyOf([less, equal])", "Op.AT_MOST: less", _ALL_IS_PROVABLE),
    "encoder-null": _mutant(_ENCODER, "AllOf([*present, meanings[op]])", "meanings[op]", _ALL_IS_PROVABLE),
    "encoder-distinct-strings": _mutant(
        _ENCODER, "for value in names if not isinstance(value, bytes)]", "for value in names]", _ALL_IS_PROVABLE
    ),
    "encoder-second-database": _mutant(
        _ENCODER, "for_all(query.where, D2", "for_all(query.where, D1", _ALL_IS_PROVABLE
    ),
    # The certificate checker
    "checker-conditions": _mutant(
        _CHECKER, "all(map(valuation.satisfies, problem.conditions))", "True", _FALSE_CONDITION
    ),
    "checker-axioms": _mutant(_CHECKER, "id(axiom) not in self._constraints for", "False for", _FORGED_CONSTRAINT),
    "checker-answer": _mutant(_CHECKER, "answer.status != Status.UNSAT", "False", _ALL_IS_PROVABLE),
    # The matcher
    "matcher-equality": _mutant(_MATCHER, "a == b and a is not None", "a is not None"),
    "matcher-order": _mutant(_MATCHER, "and a < b,", "and a <= b,"),
    "matcher-distinct-strings": _mutant(_MATCHER, "and certainly_distinct(a, b)", "and a != b"),
    "matcher-premises": _mutant(_MATCHER, "return not self._steps or", "return True or"),
    "template-grounds": Mutant(
        Patch("proxy/gate/checker.py", "if any(ground is None for ground in grounds):", "if False:"), suite="edits"
    ),
    "stored-template-grounds": Mutant(
        Patch(
            "proxy/lifecycle/sharing.py",
            "if self._checker.grounded(template) is not None:",
            "if self._checker.templates.add(template, 0):",
        ),
        suite="restarts",
    ),
    # The session
    "session-writes": _mutant(_SESSION, "self.request.trace.forget(plan.effect, literals)", "pass"),
    "session-rollback": _mutant(_SESSION, "kind is ControlKind.ROLLBACK or kind is ControlKind.ROLLBACK_TO", "False"),
    "session-mode": _mutant(_SESSION, " or kind is ControlKind.SET_MODE", ""),
    "session-warnings": _mutant(_SESSION, "ControlKind.WARNINGS and self.warnings_may_quote_rows", "None"),
    # Probes
    "probe-after-insert": _of_probes(
        "query/plan/effects.py", "for name, _ in updated), *inserts}", "for name, _ in updated)}"
    ),
    "probe-unset-parameter": Mutant(
        Patch(
            "query/translate/sameness.py",
            "self.arguments.append(term)",
            "self.arguments += [term] * (type(term) is not Param)",
        ),
        Patch("query/plan/probes.py", 'values[name] == "NULL" for', "False for"),
        "probes",
    ),
    "probe-changed-parameter": _of_probes("proxy/gate/request.py", "self.trace.forget_probes()", "pass"),
    "probe-mode": _of_probes(_SESSION, "or not needs_default_evaluation", "or True"),
    "probe-empty": _of_probes(_PROBING, _ANSWERED, f"{_ANSWERED} or (self._decision.probes and not self.failure)"),
    "probe-failed": _of_probes(_PROBING, _ANSWERED, f"{_ANSWERED} or self.failure"),
    "outline-unchecked-rows": _of_probes(_INQUIRY, "keys := self.held.literals(number)", "keys := []"),
    "outline-rows-alone": _of_probes(
        _INQUIRY, "if not (yield from self._covers(", "if not planned.plan.releases and not (yield from self._covers("
    ),
    # Grants
    "grant-old-row": _of_grants("grants", "_condition(grant.old_rows, policy, is_new=False)", "TRUE"),
    "grant-new-row": _of_grants("grants", "_condition(grant.new_rows, policy, is_new=True)", "TRUE"),
    "grant-columns": _of_grants("grants", "for name in frozen]", "for name in ()]"),
    "grant-second-row": _of_grants(
        "inserts", "strict=False))) for row in every]", "strict=False))) for row in every[:1]]"
    ),
    "grant-batch": _of_grants("new_values", "values[cell] for cell in cells]", "values[cell] for cell in cells[:33]]"),
    "grant-generated-id": _of_grants("new_values", "stored = replace(stored, least=1)", "pass"),
    "grant-replace": _of_grants("inserts", "if not assignments and not replaces:", "if not assignments:"),
    "grant-upsert": _of_grants("inserts", "if not assignments and not replaces:", "if not replaces:"),
    "grant-second-key": _of_grants("inserts", "insert.table.colliding_keys", '[("id",)]'),
    "grant-left-to-right": _of_grants("assignments", "if copied.attr in values and is_in_order:", "if False:"),
    "grant-first-branch": _of_grants("new_values", "in reversed(source.branches)", "in source.branches"),
    "grant-no-branch": _of_grants("new_values", "otherwise) for key in keys", "chosen[keys[0]]) for key in keys"),
    "grant-second-target": _of_grants("changes", "for first in named for", "for first in named[:1] for"),
    "grant-narrowing-copy": _of_grants("obligations", "other.least <= one.least and one.most <= other.most", "True"),
}
