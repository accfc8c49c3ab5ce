"""A quick way to a counterexample when the trace is long.

The chase builds D2 from nothing, so it must invert every view on every trace row, though few of them have to do with
the query. But a counterexample need not be small. If the query asks for an issue that is hidden, take for D2 a copy of
D1 without that issue. Whatever a view shows of the other rows it then shows on both, and only the views that touch the
query's own rows are left to invert.

This D2 holds more than the views force it to, so finding the query's row there proves nothing. The copy is made
only once the nearby views have failed, and until then this is the ordinary chase.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

from blockaid.query.logic.policy import is_pseudo
from blockaid.solverfarm.certify.problem import D1, D2
from blockaid.solverfarm.search.chase import Chase, Effort
from blockaid.solverfarm.search.instance import Binding, Instance
from blockaid.solverfarm.search.rulebook import PreparedRule


class LookalikeChase(Chase):
    def views_to_invert(
        self, tables: Collection[str], own_rows: Mapping[int, str], effort: Effort
    ) -> Iterator[tuple[PreparedRule, Binding]]:
        if effort == Effort.NEARBY:
            yield from super().views_to_invert(tables, own_rows, effort)
            return
        for view, _ in super().views_to_invert(tables, own_rows, effort):
            for row, own_table in own_rows.items():
                yield from ((view, {alias: row}) for alias, table in view.tables.items() if table == own_table)

    def _invert_views(self, instance: Instance, effort: Effort) -> None:
        if effort > Effort.NEARBY:  # by now the trace's ORs are settled, so we know which rows are the query's
            self._copy_other_rows(instance)
        super()._invert_views(instance, effort)

    def _copy_other_rows(self, instance: Instance) -> None:
        assert self.goal is not None
        own = instance.own_rows()
        for table, rows in instance.tables[D1].items():
            names = sorted({*self.book.theory.tested.get(table, ()), *self.goal.used.get(table, ())})
            for row in rows if not is_pseudo(table) else ():
                if row not in own and ("copied", row) not in instance.done:
                    instance.done.add(("copied", row))
                    copy = instance.new_row(D2, table, instance.row_why[row], instance.row_depth[row])
                    for name in names:
                        instance.put(copy, name, instance.cell(row, name), 0)
