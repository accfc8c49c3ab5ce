"""How far each route is from enforcement: which of its requests would pass, and which tables stop the others."""

from __future__ import annotations

from collections import Counter, OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Final

from blockaid.authoring.replay.log_reader import Record
from blockaid.authoring.report.bounds import admitted, count, cut

# No line marks the end of a request. One counts as over when this many others have been heard from since.
MAX_OPEN_REQUESTS: Final = 5000
_MAX_TABLES = 64  # for one request or route


@dataclass
class Route:
    requests: int = 0
    passing: int = 0
    undetermined: int = 0  # they have no violation, but a decision that only enforcement can make
    tables: Counter[str] = field(default_factory=Counter)  # how many requests each stops

    @property
    def failing(self) -> int:
        return self.requests - self.passing - self.undetermined


@dataclass(slots=True)
class _Request:
    route: str = ""
    is_undetermined: bool = False
    tables: tuple[str, ...] = ()


class Readiness:
    def __init__(self) -> None:
        self.routes: dict[str, Route] = {}  # "" holds the requests that named none
        self.stopped_by = Counter[str]()  # for each table, the requests that it stops
        self.stopped_only_by = Counter[str]()
        self._open = OrderedDict[int, _Request]()

    def add(self, record: Record, tables: Iterable[str]) -> None:
        """`tables` are those at fault, if the record is a violation."""
        fields, route, key = record.fields, record.route, hash(record.request)
        if fields.verdict == "allow" and fields.decided_by in ("", "gate") and not route:
            return  # such as a connection's opening SET, which does not make a request
        if key in self._open:
            self._open.move_to_end(key)
        else:
            if len(self._open) >= MAX_OPEN_REQUESTS:
                self._close_oldest()
            self._open[key] = _Request()
        request = self._open[key]
        request.route = cut(route) or request.route  # the last, since middleware runs before the route is known
        request.is_undetermined |= record.is_undetermined
        for table in tables:
            if (name := admitted(table, request.tables, _MAX_TABLES)) not in request.tables:
                request.tables += (name,)

    def finish(self) -> None:
        while self._open:
            self._close_oldest()

    def _close_oldest(self) -> None:
        _, request = self._open.popitem(last=False)
        route = self.routes.setdefault(admitted(request.route, self.routes), Route())
        route.requests += 1
        for table in request.tables:
            count(route.tables, table, _MAX_TABLES)
            count(self.stopped_by, table)
        if len(request.tables) == 1:
            count(self.stopped_only_by, request.tables[0])
        elif not request.tables:
            route.undetermined += request.is_undetermined
            route.passing += not request.is_undetermined

    @property
    def requests(self) -> int:
        return sum(route.requests for route in self.routes.values())

    @property
    def passing(self) -> int:
        return sum(route.passing for route in self.routes.values())

    @property
    def has_routes(self) -> bool:
        return any(self.routes)

    @property
    def ready(self) -> list[tuple[str, Route]]:
        return sorted((name, route) for name, route in self.routes.items() if route.passing == route.requests)

    @property
    def unready(self) -> list[tuple[str, Route]]:
        """Those nearest to enforcement come first."""
        routes = ((name, route) for name, route in self.routes.items() if route.passing < route.requests)
        return sorted(routes, key=lambda entry: (len(entry[1].tables), -entry[1].failing, entry[0]))
