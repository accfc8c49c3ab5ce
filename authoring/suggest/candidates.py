"""The conditions that a person would try for a table: whose rows they are, who holds a role, and what is published.

Every join follows a foreign key, declared or named so. Two values that happen to be equal are never a reason for one.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from itertools import filterfalse, product
from typing import NamedTuple, TypeAlias

from blockaid.authoring.secrets import credentials
from blockaid.authoring.suggest.accesses import READ, Survey, pins
from blockaid.authoring.suggest.columns import Columns, Link, Place
from blockaid.authoring.suggest.conditions import (
    WINDOWS,
    Condition,
    Is,
    Join,
    Options,
    Part,
    Test,
    is_rowless,
    joins_within,
    needs_server,
    only,
    tests_within,
)
from blockaid.authoring.suggest.meanings import SETTING_NAMES, discloses, hides, is_role, makes_admin, ranks_within
from blockaid.authoring.suggest.world import NOBODY, Context, Row, World
from blockaid.query.logic.policy import Privilege
from blockaid.query.logic.readings import TEXT_TYPES

Views: TypeAlias = Mapping[str, list[tuple[Options, frozenset[str]]]]  # of each table, with their columns

_names_user = re.compile(r"UID|USER|^_ME$|^_MY_ID$", re.IGNORECASE).search
_names_visitor = re.compile(r"anonymous|guest", re.IGNORECASE).search
_is_unguessable = re.compile(r"(key|token|[ug]uid)$|^session_id$", re.IGNORECASE).search
_is_kind = re.compile(
    r"(type|kind|class|status|state|priority|locale|language|country|currency)_?id$", re.IGNORECASE
).search
_is_pointer = re.compile(r"(latest|last|live|current|default)_", re.IGNORECASE).match  # to one of its own children
_is_login = re.compile(r"login|(user_?)?name|e?mail", re.IGNORECASE).fullmatch
_is_parent = re.compile(r"parent", re.IGNORECASE).match
_confers = re.compile(r"member|role|permission|group|enrol", re.IGNORECASE).search
_restricts = re.compile(r"restriction|exclusion|embargo", re.IGNORECASE).search
_MAX_STEPS = 2  # from a row to its user
_MAX_PATHS = 40  # for one table
_MAX_VALUES = 6  # of one flag or role


class Edge(NamedTuple):
    """Two columns that name the same row. A polymorphic one does so only under a test of its own row."""

    column: str
    here: Condition
    table: str
    other: str
    there: Condition
    is_upward: bool  # to the row's parent

    def to(self, options: Iterable[Condition]) -> Condition:
        return self.here | {Join(self.column, self.table, self.other, frozenset(one | self.there for one in options))}


def _kind(link: Link) -> Condition:
    return frozenset([Test(link.kind[0], Is.EQUAL, link.kind[1])] if link.kind else [])


class Candidates:
    def __init__(self, columns: Columns, world: World, survey: Survey) -> None:
        self.columns, self._world, self._tables = columns, world, columns.policy.schema.tables
        self.exclusions = world.exclusions
        self.contexts = sorted(survey.contexts, key=lambda one: repr(sorted(one)))
        self._filters: dict[str, set[Test]] = defaultdict(set)
        self._holders: dict[Place, set[str]] = defaultdict(set)  # the parameters that a column, or an entity, holds
        self._named: dict[str, str] = {}  # the table whose row each parameter names
        self.joinable: set[str] = set()  # the tables to which users add themselves
        self._study(survey)
        sets = Counter(name for access in survey.accesses for name, _ in access.context)
        of_users = [name for name in sets if self._named.get(name) == columns.users or _names_user(name)]
        self.user = max(sorted(of_users), key=lambda name: (bool(_names_user(name)), sets[name]), default="")
        self.anonymous = world.anonymous = {
            pair for context in self.contexts for pair in context if self._is_anonymous(*pair)
        }
        # A visitor's context, as far as a NOT IN needs one.
        needed = {name for exclusion in self.exclusions.values() for name in exclusion.parameters}
        of_visitors = (frozenset(p for p in one if p[0] in needed) for one in self.contexts if self.is_visitor(one))
        self.visitor = max(of_visitors, key=len, default=NOBODY)
        # A parameter that is set only for a moment marks a piece of trusted code, such as the password check.
        seldom = {name for name in sets if name not in self._named and sets[name] * 20 < len(survey.accesses)}
        self._scopes = [
            frozenset([Test("", Is.GIVEN, name)])
            for name in sorted((seldom | sets.keys() - survey.at_start) - {self.user})
        ]
        self.is_junction = cache(self._is_junction)
        self.edges = cache(self._edges_of)
        self.own = cache(self._own_rows)
        self.paths = cache(self._paths)
        self._memberships, self._divides = cache(self._memberships_of), cache(self._is_divided)
        self.parents, self.filters = cache(self._parents), cache(self._filters_of)
        self.roles = [*self._roles()]
        ordinary = (one for one in self.contexts if not self.is_visitor(one) and not self.is_special(one))
        # Each in the plainest context that they had, which is that of no piece of trusted code.
        self.ordinary_users = [*{self.who(one): one for one in sorted(ordinary, key=len, reverse=True)}.values()]

    def is_visitor(self, context: Context) -> bool:
        return self.who(context) is None

    def who(self, context: Context) -> object:
        return dict(context - self.anonymous).get(self.user)

    def _is_anonymous(self, name: str, value: int | str | bytes) -> bool:
        """Whether this is a built-in user who stands for all visitors."""
        users = self.columns.users
        rows = self._world.find(users, self.columns.key(users), value) if users and name == self.user else []
        return any(_names_visitor(str(row.values.get("type"))) for row in rows)

    def _study(self, survey: Survey) -> None:
        """The filters that the application uses, and what each parameter stands for."""
        votes: dict[str, dict[str, set[tuple[Context, str]]]] = defaultdict(lambda: defaultdict(set))
        for access, usage in survey.accesses.items():
            table = access.table
            tests = [part for part in access.rows if isinstance(part, Test)] if access.privilege == READ else []
            self._filters[table].update(test for test in tests if self._is_filter(table, test))
            for column, value in (pins(access.rows) | pins(access.becomes or frozenset())).items():
                for name, given in access.context:
                    if value != self._world.given(table, column, access.context, name):
                        continue
                    if entity := self.columns.entity(table, column):
                        votes[name][entity].update((access.context, shape) for shape in usage.shapes)
                    elif not isinstance(given, int) and not self.columns.is_flag(table, column):
                        self._holders[table, column].add(name)
            # A login names its account by another column, while the password is loaded by id.
            texts = [name for name, given in access.context if isinstance(given, str)]
            if texts and table == self.columns.users:
                for row in self._world.stored(self._world.asked(table, access.rows))[:1]:
                    for name, column in product(texts, filter(_is_login, row.values)):
                        is_same = row.values[column] == self._world.given(table, column, access.context, name)
                        if is_same and column.lower() in name.lower():
                            self._holders[table, column].add(name)
        for name, voters in votes.items():
            values = {entity: {dict(context)[name] for context, _ in seen} for entity, seen in voters.items()}
            akin = {
                entity for entity in voters if any(len(w) > 3 and w in entity.lower() for w in name.lower().split("_"))
            }
            best = max(sorted(akin or voters), key=lambda entity: (len(values[entity]), len(voters[entity])))
            if akin or not values[best] <= {1, 2}:  # or it is a switch, and equals an id by chance
                self._named[name] = best
        for name in (name for context in self.contexts for name, _ in context if _names_user(name)):
            if self.columns.users and not any(name in held for held in self._holders.values()):  # or it is a login
                self._named[name] = self.columns.users
        for access in survey.accesses:
            if access.privilege == Privilege.INSERT and not _confers(access.table):
                new = Row(access.table, pins(access.becomes or frozenset()), stored=[])
                self.joinable.update([access.table] * self._world.meets(new, self.owners(access.table), access.context))

    def _is_filter(self, table: str, test: Test) -> bool:
        if any(link.kind and link.kind[0] == test.column for link in self.columns.links(table)):
            return False
        is_fixed = test.op in (Is.EQUAL, Is.UNEQUAL) and isinstance(test.value, int | str)
        return test.op in (Is.NULL, Is.PAST, Is.FUTURE) or (is_fixed and self.columns.is_flag(table, test.column))

    def _filters_of(self, table: str) -> list[Part]:
        """Those that the application uses, and those that the names of columns and tables promise."""
        flags = (name for name in self.columns.names(table) if self.columns.column(table, name).type == "tinyint")
        promised = {test for name in flags for value in (0, 1) if hides(test := Test(name, Is.EQUAL, value))}
        if "value" in self.columns.names(table):  # a table of settings, of which some may be credentials
            names = ((name, row.values.get(name)) for row in self._world.sample(table) for name in SETTING_NAMES)
            promised.update(filter(hides, (Test(name, Is.UNEQUAL, value) for name, value in names)))
        used, counts = self._filters[table], Counter(test.column for test in self._filters[table])
        # A time that is either unset or on one side of the clock bounds when a row is in force.
        bounds = (Test(test.column, op) for test in used for op, side in WINDOWS.items() if test.op is side)
        windows = {test for test in bounds if Test(test.column, Is.NULL) in used}
        halves = {Test(test.column, op) for test in windows for op in (Is.NULL, WINDOWS[test.op])}
        found: list[Part] = sorted(
            promised | windows | {test for test in used - halves if counts[test.column] <= _MAX_VALUES}, key=repr
        )
        for edge in self._restrictions(table) if self.columns.policy.allows_probes else ():
            join = Join(edge.column, edge.table, edge.other, only(*edge.there))
            found.append((self._below(table, frozenset([join])) or join)._replace(is_negated=True))
        return found

    def marks(self, table: str) -> list[Part]:
        """The filters that keep unpublished rows out."""
        return [*filter(hides, self.filters(table))]

    def nesting(self, table: str) -> list[Edge]:
        """To a row's parent in the same table."""
        links = (link for link in self.columns.links(table) if link.parent == table and _is_parent(link.column))
        return [Edge(link.column, _kind(link), table, link.key, frozenset(), True) for link in links]

    def _restrictions(self, table: str) -> list[Edge]:
        """To the tables in which a row's being listed closes it."""
        children = (edge for edge in self.edges(table) if edge.column == self.columns.key(table) and not edge.is_upward)
        return [edge for edge in children if _restricts(edge.table) and not self.is_junction(edge.table)]

    def _below(self, table: str, condition: Condition) -> Join | None:
        """The rows that meet it and all below them, if the table is a tree whose rows hold their paths."""
        path, depth = map(self._tables[table].column, ("path", "depth"))
        is_tree = path and depth and path.type in TEXT_TYPES and self.columns.policy.allows_probes
        return Join(path.name, table, path.name, frozenset([condition]), is_prefix=True) if path and is_tree else None

    def owners(self, table: str) -> list[Condition]:
        """A column of the row holds a parameter."""
        found: list[Condition] = []
        for column in self.columns.names(table):
            entity, held = self.columns.entity(table, column), self._holders.get((table, column), ())
            names = [name for name, named in sorted(self._named.items()) if named == entity or name in held]
            found += [frozenset([Test(column, Is.PARAMETER, name)]) for name in sorted({*names, *held})]
        return found

    def lookups(self, table: str) -> list[Condition]:
        """Whoever presents a key that cannot be guessed may have its row."""
        secrets = credentials(self._tables[table])
        texts = (column.name for column in self._tables[table].columns if column.type in TEXT_TYPES)
        return [
            frozenset([Test(name, Is.LOOKUP)])
            for name in texts
            if _is_unguessable(name) or (name in secrets and self.columns.is_key(table, name))
        ]

    def _is_junction(self, table: str) -> bool:
        """Whether its rows say only that others belong together, as memberships do."""
        linked, names = {link.column for link in self.columns.links(table)}, self.columns.names(table)
        is_pair = any(len(linked & set(key)) > 1 for key in self.columns.policy.keys.get(table, ()))
        is_bare = not any(self.columns.is_content(table, name) for name in names)
        return len(linked) > 1 and (is_pair or is_bare or any(map(is_role, set(names) - linked)))

    def _edges_of(self, table: str) -> list[Edge]:
        """To its parents, to its children, and to the junctions that hang on its parents."""
        own = self.columns.links(table)
        found = [Edge(link.column, _kind(link), link.parent, link.key, frozenset(), True) for link in own]
        for other in self._tables:
            for theirs in self.columns.links(other):
                if theirs.parent == table:
                    found.append(Edge(theirs.key, frozenset(), other, theirs.column, _kind(theirs), False))
                for link in own if self.is_junction(other) else ():
                    if link[1:3] == theirs[1:3]:
                        found.append(
                            Edge(
                                link.column,
                                _kind(link),
                                other,
                                theirs.column,
                                _kind(theirs),
                                False,
                            )
                        )
        return [edge for edge in found if edge.table != table]

    def _is_about_people(self, table: str, edge: Edge) -> bool:
        return self.columns.entity(table, edge.column) in self.columns.people

    def _parents(self, table: str) -> list[Edge]:
        """The rows to which a row belongs. One that it may do without, such as a category, is seldom among them."""
        edges = [edge for edge in self.edges(table) if edge.is_upward and not self._is_about_people(table, edge)]
        edges = [edge for edge in edges if not _is_kind(edge.column) and not _is_pointer(edge.column)]
        required = [edge for edge in edges if edge.here or not self.columns.column(table, edge.column).nullable]
        return required or edges

    def _own_rows(self, table: str) -> list[Condition]:
        """The row names the user, or the user's person, or a group that they are in."""
        found = self.owners(table)
        for edge in self.edges(table):
            if edge.is_upward and edge.table in self.columns.people - {self.columns.users}:
                found += (edge.to([owner]) for owner in self.owners(edge.table))
            elif not edge.is_upward and edge.column != self.columns.key(table) and is_role(edge.other):
                mine = self.owners(edge.table)
                mine += (
                    up.to([own])
                    for up in self.parents(edge.table)
                    if self.is_junction(up.table)
                    for own in self.owners(up.table)
                )
                found += (edge.to([one]) for one in mine if all(part.column != edge.other for part in one))
        return found

    def _memberships_of(self, table: str) -> list[Condition]:
        """A junction ties the row, or its parent, to the user: with any role, or with a certain one."""
        found: list[Condition] = []
        parents = {self.columns.key(table), *(edge.column for edge in self.parents(table))}
        for edge in self.edges(table):
            is_of_friends = all(link.parent in self.columns.people for link in self.columns.links(edge.table))
            is_near = is_of_friends if self._is_about_people(table, edge) else edge.column in parents
            # What users may join at will, such as a list of watchers, gives them no right.
            if is_near and not edge.is_upward and self.is_junction(edge.table) and edge.table not in self.joinable:
                mine = [own for own in self.own(edge.table) if all(part.column != edge.other for part in own)]
                ranked = [
                    own | {rank}
                    for own in mine
                    for rank in self._ranks(edge.table, own)
                    if self._divides(edge.table, own, rank)
                ]
                found += (edge.to([one]) for one in mine + ranked)
        for edge in self._restrictions(table):  # those whom a restriction lets in
            kinds = [name for name in self.columns.names(edge.table) if self.columns.is_flag(edge.table, name)]
            tests = (test for name in kinds for test in self._values(edge.table, name))
            found += (
                edge.to([one]) for one in (*self._memberships(edge.table), *(frozenset([test]) for test in tests))
            )
        trees = (
            self._below(table, one) for one in found if all(part.column == self.columns.key(table) for part in one)
        )
        return found + [frozenset([tree]) for tree in trees if tree]

    def _paths(self, table: str, behind: frozenset[str] = frozenset()) -> list[Condition]:
        """The ways in which a row may be the user's, the shortest first."""
        found = self.own(table) + self._memberships(table)
        for edge in self.parents(table) if len(behind) < _MAX_STEPS else ():
            found += (edge.to([path]) for path in self.paths(edge.table, behind | {table}) if edge.table not in behind)
        return found[:_MAX_PATHS]

    def _values(self, table: str, column: str, of: Condition = frozenset()) -> list[Test]:
        """A test for each value that the column has, in any row or in those of the logged users."""
        rows = (row for one in self.contexts for row in self._world.users_rows(Join("", table, "", only(*of)), one))
        is_switch = self.columns.column(table, column).type == "tinyint"
        values = {v for row in rows if isinstance(v := row.values.get(column), int | str) and (v or not is_switch)}
        return [Test(column, Is.EQUAL, value) for value in sorted(values, key=repr)[:_MAX_VALUES]]

    def _ranks(self, table: str, own: Condition) -> Iterator[Part]:
        """What tells one user's membership from another's: a role in the row, or in a junction below it."""
        for column in filter(is_role, self.columns.names(table)):
            is_rank = self.columns.is_flag(table, column) or self.columns.identifies(table, column)
            yield from self._values(table, column, own) if is_rank and all(p.column != column for p in own) else ()
        if is_role(table.removesuffix("s")) and "name" in self.columns.names(table):
            yield from self._values(table, "name", own)
        for edge in self.edges(table) if table != self.columns.users else ():
            if edge.column == self.columns.key(table) and self.is_junction(edge.table):
                for column in filter(is_role, self.columns.names(edge.table)):
                    yield from (
                        Join(edge.column, edge.table, edge.other, only(t)) for t in self._values(edge.table, column)
                    )

    def _is_divided(self, table: str, own: Condition, rank: Part) -> bool:
        """Whether some of the logged users' memberships have the rank and some lack it, or else it explains nothing."""
        rows = (
            (row, one) for one in self.contexts for row in self._world.users_rows(Join("", table, "", only(*own)), one)
        )
        known = ((row, one) for row, one in rows if self._world.key_of(row) or not self.columns.key(table))
        return len({self._world.holds(rank, row, one) for row, one in known if self._world.meets(row, [own], one)}) > 1

    def _roles(self) -> Iterator[Condition]:
        """What some logged users are and others are not, whatever the row."""
        users = [context for context in self.contexts if not self.is_visitor(context)]
        for table in self._tables:
            is_of_roles = bool(_confers(table))
            is_of_members = self.is_junction(table) and table not in self.joinable
            if (table == self.columns.users or is_of_roles or is_of_members) and not _restricts(table):
                for own in (own for own in self.own(table) if any(t.value == self.user for t in tests_within(own))):
                    if table == self.columns.users and not all(self.columns.is_key(table, p.column) for p in own):
                        continue  # another's row, as by manager_id, whose role is not the user's
                    for parts in (own, *(own | {rank} for rank in self._ranks(table, own))):
                        role = Join("", table, "", only(*parts))
                        held = sum(self._world.joins_to(role, None, context) for context in users)
                        is_telling = held < len(users) or any(map(makes_admin, tests_within(parts)))
                        if held and is_telling and (parts != own or is_of_roles):
                            yield frozenset([role])

    def is_local(self, role: Part) -> bool:
        """Whether the role is held in some one place, such as a project, and so says nothing of other places."""
        links = self.columns.links(role.table) if isinstance(role, Join) and self.is_junction(role.table) else ()
        return any(link.parent not in self.columns.people and not _confers(link.parent) for link in links)

    def is_any_group(self, role: Part) -> bool:
        """Whether it asks only that the user is in some group, which is hardly a role."""
        if not isinstance(role, Join) or role.column or not self.is_junction(role.table):
            return False
        return all(len(one) == 1 and not [*joins_within(one)] for one in role.options)

    def gives_rights(self, table: str) -> bool:
        return table == self.columns.users or bool(_confers(table))

    def is_special(self, context: Context) -> bool:
        """Whether the user's own row gives them a role, as it does to staff."""
        of_users = (part for role in self.roles for part in role if part[1] == self.columns.users)
        return any(isinstance(role, Join) and self._world.joins_to(role, None, context) for role in of_users)

    def administrators(self) -> list[Condition]:
        is_global = (
            role for role in self.roles if not any(self.is_junction(join.table) for join in joins_within(role))
        )
        return [role for role in is_global if any(map(makes_admin, tests_within(role)))]

    def is_admin(self, context: Context) -> bool:
        return self._world.meets(Row("", {}), self.administrators(), context)

    def public_parents(self, table: str, views: Views, is_whole: bool) -> set[str]:
        """The columns that name a parent of which anybody may see every row: in whole, or else in outline."""
        return {
            edge.column
            for edge in self.parents(table)
            for options, shown in views.get(edge.table, ())
            if Condition() in options and (not is_whole or len(shown) == len(self.columns.names(edge.table)))
        }

    def for_table(self, table: str, privilege: str, views: Views) -> list[Condition]:
        """`views` are those that a rule may build on, each with its columns."""
        found = [Condition(), *self._scopes, *self.roles, *self.own(table), *self._memberships(table)]
        if table == self.columns.users and "type" in self.columns.names(table):  # the one who stands for all visitors
            found += (frozenset([test]) for test in self._values(table, "type") if _names_visitor(str(test.value)))
        for edge in self.nesting(table) if self.marks(table) else ():  # at the top, or below a published row
            found += (frozenset([Test(edge.column, Is.NULL)]), edge.to([frozenset(self.marks(table))]))
        parents, has_one_link = self.parents(table), len({link.column for link in self.columns.links(table)}) == 1
        narrow = {
            name: [(some, shown) for options, shown in own if (some := frozenset(filterfalse(is_rowless, options)))]
            for name, own in views.items()
        }
        for edge in self.edges(table):
            is_about_people = self._is_about_people(table, edge)
            if edge in parents:  # to read a child, it is enough to see its parent, or else it takes a role
                for path in self.paths(edge.table, frozenset([table])):
                    is_ranked = bool(ranks_within(path))
                    found += [edge.to([path])] * (
                        is_ranked or privilege != READ or not narrow.get(edge.table) or needs_server(path)
                    )
                marks = self.marks(edge.table)  # of a published parent
                found += (edge.to([frozenset(some)]) for some in (marks, *([mark] for mark in marks)) if some)
            if edge.is_upward and is_about_people and "type" in self.columns.names(edge.table):  # a built-in user
                found += (edge.to([frozenset([test])]) for test in self._values(edge.table, "type"))
            is_of_child = not edge.is_upward and edge.column == self.columns.key(table)
            # Users can add a child of their own, such as a comment, so it is no reason to let them write.
            is_claim = is_of_child and (privilege == READ or edge.table not in self.joinable)
            if is_claim and not is_about_people and not self.is_junction(edge.table):
                found += (edge.to([owner]) for owner in self.owners(edge.table))
            if is_of_child and privilege == READ:  # the account, say, to which a presented token belongs
                secrets = credentials(self._tables[edge.table])
                found += (edge.to([key]) for key in self.lookups(edge.table) if all(t.column in secrets for t in key))
            # That I may see a person is a reason to see their profile, but not what they wrote.
            if (
                edge in parents
                or is_claim
                or (is_about_people and has_one_link and (edge.is_upward or _confers(edge.table)))
            ):
                of_parent = narrow.get(edge.table, [])
                # A view of a few columns may list private rows too, which is no reason to show their children.
                if edge in parents and self.marks(edge.table):
                    of_parent = [view for view in of_parent if not any(view[1] < other[1] for other in of_parent)]
                for options, shown in of_parent:
                    is_circular = any(join.table == table for option in options for join in joins_within(option))
                    if edge.other in shown and not edge.there and (edge.is_upward or not is_circular):
                        found.append(edge.here | {Join(edge.column, edge.table, edge.other, options)})
            if is_about_people and has_one_link and edge.is_upward and privilege == READ:
                found += self._profiles(table, edge, narrow)
        return list(dict.fromkeys(found))

    def _profiles(self, table: str, person: Edge, views: Views) -> Iterator[Condition]:
        """A row that describes a person shows if a visible row names them, or if they have chosen so."""
        for edge in (edge for edge in self.edges(person.table) if edge.column == person.other and not edge.there):
            naming = [options for options, shown in views.get(edge.table, ()) if edge.other in shown]
            flags = (Test(name, Is.EQUAL, value) for name in self.columns.names(edge.table) for value in (0, 1))
            for options in (
                (*naming, *(only(flag) for flag in flags if discloses(flag, table))) if edge.table != table else ()
            ):
                yield frozenset([Join(person.column, edge.table, edge.other, options)])
        flags = (Test(name, Is.EQUAL, value) for name in self.columns.names(person.table) for value in (0, 1))
        yield from (person.to([frozenset([test])]) for test in flags if discloses(test, table))
