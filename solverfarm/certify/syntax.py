"""An encoding as SMT-LIB and as TPTP text, and what the TPTP provers answer. No text holds a value or a name."""

from __future__ import annotations

import re
from itertools import combinations

from blockaid.solverfarm.certify.encoding import NULL, Encoding, Sentence

# Order is that of each value's rank among the reals.
_SMT_UNBOUNDED = "(declare-sort V 0)"
_SMT_ORDER = (
    "(declare-fun rank (V) Real)(declare-fun unrank (Real) V)"
    "(assert (forall ((x V)) (! (= (unrank (rank x)) x) :pattern ((rank x)))))"
)
_SMT_BOUNDED = "(define-sort V () Real)(define-fun rank ((x V)) Real x)"
_TPTP_ORDER = (
    "tff(lt_type, type, lt: (v * v) > $o).",
    "tff(irreflexive, axiom, ![X: v]: ~lt(X, X)).",
    "tff(transitive, axiom, ![X: v, Y: v, Z: v]: ((lt(X, Y) & lt(Y, Z)) => lt(X, Z))).",
    "tff(total, axiom, ![X: v, Y: v]: (lt(X, Y) | X = Y | lt(Y, X))).",
)
_STATUS = re.compile(r"^[%#] SZS status (\w+)", re.MULTILINE)
_LABEL = re.compile(r"file\([^,()]*,\s*'?(l\d+)'?\)")  # Vampire quotes it from 5.1 on


def _smt(sentence: Sentence) -> str:
    kind = sentence[0]
    if kind == "=":
        return "true" if sentence[1] == sentence[2] else f"(= {sentence[1]} {sentence[2]})"
    if kind == "holds":
        return f"({' '.join(sentence[1:])})" if len(sentence) > 2 else str(sentence[1])
    if kind == "<":
        return f"(< (rank {sentence[1]}) (rank {sentence[2]}))"
    if kind in ("and", "or", "not"):
        if len(sentence) == 1:
            return "true" if kind == "and" else "false"
        return f"({kind} {' '.join(map(_smt, sentence[1:]))})"
    variables, body = "".join(f"({name} V)" for name in sentence[1]), _smt(sentence[-1])
    if kind == "forall":
        triggers = [_smt(atom) for atom in sentence[2] if any(name in sentence[1] for name in atom[2:])]
        body = f"(! {body} :pattern ({' '.join(dict.fromkeys(triggers))}))"
    return f"({kind} ({variables}) {body})"


def smtlib(encoding: Encoding, bounded: bool = False, labels_as_switches: bool = False) -> str:
    """Declarations and assertions. As switches, labels are Booleans to assume, so one text serves many checks."""
    lines = [_SMT_BOUNDED if bounded else _SMT_UNBOUNDED + (_SMT_ORDER if encoding.uses_order else "")]
    lines += (f"(declare-const {name} V)" for name in encoding.constants)
    lines += (f"(declare-fun {name} ({'V ' * arity}) Bool)" for name, arity in encoding.predicates.items())
    lines += (f"(assert (distinct {NULL} {' '.join(names)}))" for names in encoding.distinct if names)
    for names in encoding.ascending if encoding.uses_order else ():
        if len(names) > 1:
            lines.append(f"(assert (< {' '.join(f'(rank {name})' for name in names)}))")
    for label, sentence in encoding.sentences:
        text = _smt(sentence)
        if label and labels_as_switches:
            lines.append(f"(declare-const {label} Bool)(assert (=> {label} {text}))")
        else:
            lines.append(f"(assert (! {text} :named {label}))" if label else f"(assert {text})")
    return "\n".join(lines)


def _tptp(sentence: Sentence) -> str:
    kind = sentence[0]
    if kind == "=":
        return f"({sentence[1]} = {sentence[2]})"
    if kind == "holds":
        return f"{sentence[1]}({', '.join(sentence[2:])})" if len(sentence) > 2 else str(sentence[1])
    if kind == "<":
        return f"lt({sentence[1]}, {sentence[2]})"
    if kind == "not":
        return f"(~ {_tptp(sentence[1])})"
    if kind in ("and", "or"):
        if len(sentence) == 1:
            return "$true" if kind == "and" else "$false"
        return f"({(' & ' if kind == 'and' else ' | ').join(map(_tptp, sentence[1:]))})"
    variables = ", ".join(f"{name}: v" for name in sentence[1])
    return f"({'!' if kind == 'forall' else '?'}[{variables}]: {_tptp(sentence[-1])})"


def tptp(encoding: Encoding) -> str:
    lines = ["tff(v_type, type, v: $tType).", *(f"tff({name}_type, type, {name}: v)." for name in encoding.constants)]
    for name, arity in encoding.predicates.items():
        signature = "$o" if arity == 0 else "v > $o" if arity == 1 else f"({' * '.join('v' * arity)}) > $o"
        lines.append(f"tff({name}_type, type, {name}: {signature}).")
    facts = [f"{one} != {other}" for names in encoding.distinct for one, other in combinations([NULL, *names], 2)]
    if encoding.uses_order:
        lines += _TPTP_ORDER
        facts += (f"lt({one}, {other})" for names in encoding.ascending for one, other in combinations(names, 2))
    lines += (f"tff(fact{number}, axiom, {fact})." for number, fact in enumerate(facts))
    for number, (label, sentence) in enumerate(encoding.sentences):
        lines.append(f"tff({label or f'given{number}'}, axiom, {_tptp(sentence)}).")
    return "\n".join(lines) + "\n"


def read_tptp_answer(output: str) -> tuple[str, list[str]]:
    """ "unsat", "sat" or "unknown", and for "unsat" the labels in the proof. A proof that is cut off is unknown."""
    found = _STATUS.search(output)
    if found and found[1] in ("Unsatisfiable", "ContradictoryAxioms") and "SZS output end" in output:
        return "unsat", sorted(set(_LABEL.findall(output)))
    return "sat" if found and found[1] == "Satisfiable" else "unknown", []
