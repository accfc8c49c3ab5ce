"""A schema, a policy and a proxy of their own, for tests that are about one feature of SQL or of policies."""

import contextlib
import struct
import tempfile
import time
from collections import Counter
from pathlib import Path

import pymysql

from harness.proxies import running_proxy
from harness.servers import load_script


class Refused(Exception):
    pass


class Client:
    def __init__(self, connection):
        self.connection = connection

    @contextlib.contextmanager
    def _refusals(self):
        try:
            yield
        except pymysql.OperationalError as error:
            if error.args[0] == 1142 and error.args[1].startswith("blockaid:"):
                raise Refused(error.args[1]) from None
            raise

    def __call__(self, *statements):
        """The last one's rows, or its count of affected rows."""
        with self._refusals(), self.connection.cursor() as cursor:
            counts = [cursor.execute(sql) for sql in statements]
            return list(cursor.fetchall()) if cursor.description else counts[-1]

    def trying(self, *statements):
        """In a transaction that is rolled back."""
        self("BEGIN")
        try:
            return self(*statements)
        finally:
            self("ROLLBACK")

    def refusal(self, *statements):
        """The message, or None if all are allowed. Writes are rolled back."""
        try:
            self.trying(*statements)
        except Refused as refusal:
            return str(refusal).partition(" (decision")[0]
        return None

    def count(self, counter):
        return int(dict(self("SHOW BLOCKAID STATUS"))[counter])

    def prepare(self, sql):
        """A function that executes it, with the types of the values given, and returns its rows undecoded."""
        connection = self.connection
        with self._refusals():
            connection._execute_command(0x16, sql)
            statement, columns, marks = struct.unpack_from("<IHH", connection._read_packet().get_all_data(), 1)
        for _ in range(marks + bool(marks) + columns + bool(columns)):
            connection._read_packet()

        def execute(*values):
            types = b"".join({int: b"\x08\0", float: b"\x05\0", str: b"\xfd\0"}[type(value)] for value in values)
            data = b"".join(
                bytes([len(v)]) + v.encode()
                if isinstance(v, str)
                else struct.pack("<q" if isinstance(v, int) else "<d", v)
                for v in values
            )
            with self._refusals():
                connection._execute_command(0x17, struct.pack("<IBI", statement, 0, 1) + b"\0\x01" + types + data)
                if (first := connection._read_packet()).is_ok_packet():
                    return []
                for _ in range(first.read_length_encoded_integer() + 1):
                    connection._read_packet()
                rows = []
                while not (packet := connection._read_packet()).is_eof_packet():
                    rows.append(packet.get_all_data())
            return rows

        return execute


class Scene:
    def __init__(self, server, database, proxy, folder, stack):
        self.server, self.database, self.proxy, self.folder, self._stack = server, database, proxy, folder, stack
        self.direct = Client(stack.enter_context(server.connect(database)))

    def client(self, **context):
        """A new connection through the proxy, in a request."""
        client = Client(self._stack.enter_context(self.proxy.connect()))
        client("SET @TRACE = NULL" + "".join(f", @{name} = {value!r}" for name, value in context.items()))
        return client

    def await_output(self, text):
        deadline = time.monotonic() + 60
        while text not in self.proxy.output:
            assert time.monotonic() < deadline, self.proxy.output
            time.sleep(0.05)

    def assert_same(self, client, *reads):
        for sql in reads:
            assert Counter(client(sql)) == Counter(self.direct(sql)), sql


@contextlib.contextmanager
def scene(server, schema, views, *flags, parameters="_MY_UID:int", toml=None, **files):
    """`files` are the policy folder's others, with _ for the dot in their names."""
    with contextlib.ExitStack() as stack:
        database, folder = (
            stack.enter_context(server.scratch_database()),
            Path(stack.enter_context(tempfile.TemporaryDirectory())),
        )
        load_script(server, database, schema)
        for name, text in {"policies_sql": views, "const-decls_txt": parameters, **files}.items():
            (folder / name.replace("_", ".")).write_text(text, encoding="utf-8")
        yield Scene(
            server,
            database,
            stack.enter_context(running_proxy(folder, server, database, *flags, toml=toml)),
            folder,
            stack,
        )
