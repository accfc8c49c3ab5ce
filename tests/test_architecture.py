"""The layers and the trusted core that docs/architecture.md describes."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
# Each imports only from those before it.
LAYERS = (
    *("query/errors", "query/threads", "query/text", "query/logic", "query/translate", "query/plan", "query/trace"),
    "query/advice",
    *("config/files", "config/settings", "config/schema", "config/ddl", "config/policy"),
    *("cache/core", "cache/notation", "cache/stores", "cache/witness"),
    *("solverfarm/processes", "solverfarm/messages", "solverfarm/grounds", "solverfarm/certify", "solverfarm/search"),
    *("solverfarm/generalise", "solverfarm/pool"),
    *("proxy/wire", "proxy/gate", "proxy/log", "proxy/shadow", "proxy/lifecycle", "proxy/daemon"),
    *("authoring", "demo", "cli"),
)
TRUSTED = re.findall(r"^\| `([\w/]+?)(?:/|\.py)` \|", (ROOT / "docs/architecture.md").read_text(), re.M)
# What trusted code may import from outside the core, and why that cannot turn a refusal into a pass.
HARMLESS = {
    "query/advice": "it only picks among true facts and permitted probes, or refuses",
    "solverfarm/search": "it only proposes certificates",
    "solverfarm/generalise": "it only proposes certificates",
    "cache/notation": "it only words a template for people",
    "cache/stores": "an entry counts only if its seal opens",
    "cache/witness": "its values only start a new proof",
    "proxy/log": "a listener cannot change a decision",
    "proxy/shadow": "it guards only the accounts that are not enforced",
    "config/settings": "it holds what the operator has asked for",
}


def name_of(path):
    return path.relative_to(ROOT).with_suffix("").as_posix()


def place_in(module, places):
    return next((place for place in places if f"{module}/".startswith(f"{place}/")), None)


def imported_by(path):
    """Also inside functions, and under TYPE_CHECKING."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:  # only the examples have `from . import`
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))


SOURCES = {
    name_of(path): path
    for top in {layer.partition("/")[0] for layer in LAYERS}
    for path in (ROOT / top).rglob("*.py")
    if path.name != "__init__.py"
}
IMPORTS = {
    module: {name.removeprefix("blockaid.").replace(".", "/") for name in imported_by(path)} & SOURCES.keys()
    for module, path in SOURCES.items()
}


def test_imports_go_only_downward():
    rank = {module: LAYERS.index(place_in(module, LAYERS)) for module in SOURCES}
    assert [(module, other) for module in IMPORTS for other in IMPORTS[module] if rank[other] > rank[module]] == []


def test_no_modules_import_each_other():
    assert len([*TopologicalSorter(IMPORTS).static_order()]) == len(SOURCES) > 100


def test_trusted_code_imports_nothing_untrusted_that_could_change_a_verdict():
    trusted = [module for module in SOURCES if place_in(module, TRUSTED)]
    outside = [(module, other) for module in trusted for other in IMPORTS[module] if not place_in(other, TRUSTED)]
    assert [pair for pair in outside if not place_in(pair[1], HARMLESS)] == []
    assert {place_in(other, HARMLESS) for _, other in outside} == HARMLESS.keys()


def test_the_docs_give_the_size_of_the_trusted_core():
    lines = sum(len(path.read_text().splitlines()) for module, path in SOURCES.items() if place_in(module, TRUSTED))
    stated = re.search(r"about ([\d,]+) lines", (ROOT / "docs/architecture.md").read_text())[1]
    assert abs(int(stated.replace(",", "")) - lines) < lines / 30, lines


def test_only_tests_import_tests():
    paths = [path for folder in ("bench", "examples", "harness") for path in (ROOT / folder).rglob("*.py")]
    importers = [path for path in (*paths, *SOURCES.values()) if any(n.startswith("tests") for n in imported_by(path))]
    assert importers == []
