"""What Redmine, django-oscar and the Django admin send is understood."""

import pytest

from blockaid.config.ddl.script import read_ddl
from blockaid.config.policy.folder import load_policy
from blockaid.proxy.gate.shapes import Shape, ShapeCache
from blockaid.proxy.gate.steps import at_once
from blockaid.query.text.lexer import Mode, splitter
from tests.support.shared import CORPUS, needs_corpus

DJANGO = Mode(ansi_quotes=True, pipes_as_concat=True)


@needs_corpus
@pytest.mark.parametrize(
    ("traffic", "schema", "mode"),
    [("redmine", "redmine", Mode()), ("oscar", "oscar", DJANGO), ("django-admin", "oscar", DJANGO)],
)
def test_no_statement_is_refused_for_its_syntax(tmp_path, traffic, schema, mode):
    (tmp_path / "policies.sql").write_text("")
    shapes = ShapeCache(load_policy(tmp_path, read_ddl(CORPUS / "traffic" / f"{schema}.schema.sql")), 1000)
    section, reads = "", 0
    for line in (CORPUS / "traffic" / f"{traffic}.sql").read_bytes().splitlines():
        if line.startswith(b"--"):
            section = line.decode()
        elif line.strip() and "migration" not in section:
            text, literals = splitter(mode).split(line)
            if isinstance(shape := at_once(shapes.get(text, mode)), Shape):
                plan = at_once(shape.fit(literals)).plan
                # With no views, whatever reads a table must come to something that is checked.
                is_table_read = plan.is_read and b" FROM `" in line and b"information_schema" not in line
                assert plan.checks or not is_table_read, line
                reads += is_table_read
    assert reads > 30
