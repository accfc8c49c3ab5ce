import asyncio
from pathlib import Path

import pymysql
import pytest
import uvloop

from blockaid.config.policy.folder import load_policy
from blockaid.config.schema.live import read_schema
from blockaid.config.settings.model import load_settings
from blockaid.proxy.lifecycle.server import serving
from harness.proxies import running_proxy
from harness.servers import connect, load_folder

CALENDAR = Path(__file__).with_name("calendar")
PATIENT = {"cache.wait": "60", "solver.template_budget": "60", "solver.chase_budget": "20", "solver.timeout": "30"}


@pytest.fixture(scope="module")
def calendar(server):
    """The name of a database that holds the extended calendar."""
    with server.scratch_database() as name:
        load_folder(server, name, CALENDAR)
        yield name


@pytest.fixture(scope="module")
def proxy(server, calendar):
    with running_proxy(CALENDAR / "policy", server, calendar) as running:
        yield running


class Client:
    """A connection that tells refusals from results."""

    def __init__(self, connection):
        self.connection = connection
        self.refusal = ""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.connection.close()

    def rows(self, sql):
        """The rows, or None if the proxy refuses."""
        with self.connection.cursor() as cursor:
            try:
                cursor.execute(sql)
            except pymysql.OperationalError as error:
                if error.args[0] != 1142 or not error.args[1].startswith("blockaid:"):
                    raise
                self.refusal = error.args[1]
                return None
            return list(cursor.fetchall())

    def allows(self, *statements):
        return all([self.rows(sql) is not None for sql in statements])  # noqa: C419 - every statement is sent

    def begin(self, user):
        assert self.allows(f"SET @TRACE = NULL, @_MY_UID = {user}")

    def count(self, counter):
        return int(dict(self.rows("SHOW BLOCKAID STATUS"))[counter])


@pytest.fixture
def client(proxy):
    with Client(proxy.connect()) as connected:
        connected.begin(2)
        yield connected


def embedded(server, database, script, flags=None):
    """Run `script(new_client)` against a proxy in this process; return its templates and its checker."""
    given = {"policy": str(CALENDAR / "policy"), "upstream": server.url(database), "listen": "127.0.0.1:0"}
    settings = load_settings(None, given | PATIENT | (flags or {}), {})

    async def main():
        async with serving(
            settings, load_policy(settings.policy, read_schema(settings.upstream), settings.probes)
        ) as proxy:
            await asyncio.to_thread(script, lambda: Client(connect(*proxy.address, database)))
            return await proxy.templates(), proxy.checker

    return uvloop.run(main())
