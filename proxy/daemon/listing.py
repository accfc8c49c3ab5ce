"""Cached templates for people to read, without the values that some took from users' queries and rows."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Final

from blockaid.cache.core.sealing import identity
from blockaid.proxy.gate.checker import Checker
from blockaid.query.logic.formula import Const, atoms
from blockaid.query.logic.policy import Policy

FORMAT: Final = 1
WITHHELD: Final = "<value>"
# Quoted names and the numbered variables of the notation are matched only so as to be passed over.
_VALUE = re.compile(r"(`[^`']*`|\?\d+)|(?:\bx)?'(?:[^']|'')*'|(?<![\w$])-?\d[\d.]*(?:E[-+]?\d+)?(?![\w$])")

Listed = tuple[str, str, tuple[str, ...], int]  # an id, the text, the views that its proof used, and its hits


def _constants(policy: Policy) -> set[Const]:
    rules = (*policy.theory.views, *policy.theory.constraints)
    formulas = [part for rule in rules for part in (rule.body, *(conclusion.where for conclusion in rule.conclusions))]
    return {term for formula in formulas for atom in atoms(formula) for term in atom.args if isinstance(term, Const)}


def listed(checker: Checker, shows_values: bool) -> Iterator[Listed]:
    """A template that holds only constants of the policy is shown whole."""
    public = _constants(checker.policy)
    for matcher in checker.templates:
        template, text = matcher.template, matcher.template.text
        terms = {term for condition in template.conditions for term in condition.args if isinstance(term, Const)}
        if not shows_values and not terms <= public:
            text = _VALUE.sub(lambda found: found[1] or WITHHELD, text)
        yield identity(template).hex(), text, template.views, matcher.hits
