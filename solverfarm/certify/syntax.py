"""An encoding as text for the provers: SMT-LIB for Z3 and cvc5, and TPTP for Vampire and E.

    Less("c1", "c2")    is    (< (rank c1) (rank c2))    and    lt(c1, c2)

No text holds a value, or the name of a table or column.
"""

from __future__ import annotations

from itertools import combinations

from blockaid.solverfarm.certify.encoding import Encoding
from blockaid.solverfarm.certify.sentences import NULL, AllOf, AnyOf, Equal, Exists, ForAll, Holds, Less, Not, Sentence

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


def _smt(sentence: Sentence) -> str:
    if isinstance(sentence, Equal):
        return "true" if sentence.left == sentence.right else f"(= {sentence.left} {sentence.right})"
    if isinstance(sentence, Not):
        return f"(not {_smt(sentence.part)})"
    if isinstance(sentence, AllOf):
        return f"(and {' '.join(map(_smt, sentence.parts))})" if sentence.parts else "true"
    if isinstance(sentence, AnyOf):
        return f"(or {' '.join(map(_smt, sentence.parts))})" if sentence.parts else "false"
    if isinstance(sentence, Holds):
        return f"({sentence.predicate} {' '.join(sentence.terms)})" if sentence.terms else sentence.predicate
    if isinstance(sentence, Less):
        return f"(< (rank {sentence.left}) (rank {sentence.right}))"
    variables, body = "".join(f"({name} V)" for name in sentence.variables), _smt(sentence.body)
    if isinstance(sentence, Exists):
        return f"(exists ({variables}) {body})"
    triggers = [_smt(atom) for atom in sentence.triggers if any(name in sentence.variables for name in atom.terms)]
    return f"(forall ({variables}) (! {body} :pattern ({' '.join(dict.fromkeys(triggers))})))"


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
    if isinstance(sentence, Equal):
        return f"({sentence.left} = {sentence.right})"
    if isinstance(sentence, Not):
        return f"(~ {_tptp(sentence.part)})"
    if isinstance(sentence, AllOf):
        return f"({' & '.join(map(_tptp, sentence.parts))})" if sentence.parts else "$true"
    if isinstance(sentence, AnyOf):
        return f"({' | '.join(map(_tptp, sentence.parts))})" if sentence.parts else "$false"
    if isinstance(sentence, Holds):
        return f"{sentence.predicate}({', '.join(sentence.terms)})" if sentence.terms else sentence.predicate
    if isinstance(sentence, Less):
        return f"lt({sentence.left}, {sentence.right})"
    variables = ", ".join(f"{name}: v" for name in sentence.variables)
    return f"({'!' if isinstance(sentence, ForAll) else '?'}[{variables}]: {_tptp(sentence.body)})"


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
