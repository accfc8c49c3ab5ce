"""One script, run by each client library straight on the server and through the enforcing proxy.

A driver in drivers/ reads a step from each line, and prints on one line what its library reports. A step is an action,
a statement and parameters (i:integer, s:string, n:, b:number of bytes), between tabs. Settings come in DB_* variables.
The Python and Ruby clients always run; `make test-clients` adds the rest.
"""

import contextlib
import hashlib
import os
import re
import subprocess
import sys
import uuid
from pathlib import Path

import pytest

from examples.oscar.app import SITE
from harness import processes
from harness.proxies import BLOCKAID, clean_environment
from harness.servers import ROOT, find_programs, scratch_server

DRIVERS = Path(__file__).with_name("drivers")
CLIENTS = ["mysqlclient", "pymysql", "connector", "ruby"]
if os.environ.get("BLOCKAID_TEST_CLIENTS") == "all":
    CLIENTS += ["node", "jdbc", "pdo", "mariadb-shell", "mysql-shell"]
PASSWORD = "a password longer than the nonce"
LARGE = 2**24 + 1000
TABLES = (
    """CREATE TABLE items (id INT AUTO_INCREMENT PRIMARY KEY, name VARCHAR(20) UNIQUE, amount DECIMAL(8, 2),
    ratio DOUBLE, big BIGINT UNSIGNED, at DATETIME(6), day DATE, kind ENUM('a', 'b'))""",
    "CREATE TABLE files (id INT PRIMARY KEY, body LONGBLOB)",
    "CREATE TABLE secrets (id INT PRIMARY KEY, word VARCHAR(20))",
    "INSERT INTO secrets VALUES (1, 'hidden')",
)
SECRET = "SELECT word FROM secrets"


def script(size, user):
    """Each step, and a pattern for what any client that supports it must report."""
    digest, row = hashlib.md5(b"z" * size).hexdigest(), "12.50, 0.25, 9007199254740991, '2020-02-29 01:02:03.456789'"
    return [
        (f"query\tINSERT INTO items VALUES (NULL, 'café', {row}, '2020-02-29', 'b')", "affected=1 id=1|1 row affected"),
        ("execute\tINSERT INTO items (name, big, day) VALUES (?, ?, ?)\ts:naïve\ti:7\tn:", "id=2|1 row affected"),
        ("query\tSELECT * FROM items ORDER BY id", "café.*9007199254740991.*naïve"),
        ("execute\tSELECT * FROM items WHERE name = ?\ts:café", "café.*9007199254740991"),
        ("cursor\tSELECT id + 40 FROM items WHERE id > ? ORDER BY id\ti:0", "41.*42"),
        ("query\tSELECT HEX(name) FROM items WHERE id = 1", "636166C3A9"),
        ("query\tUPDATE items SET kind = 'b' WHERE id = 1", "affected=1|matched: 1 Changed: 0"),
        ("query\tINSERT IGNORE INTO items (id, name) VALUES (3, REPEAT('n', 30))", "affected=1|1 warning"),
        ("query\tINSERT INTO items (id, name) VALUES (4, 'x'), (4, 'y')", "1062.*Duplicate entry '4'"),
        ("query\tSELECT CAST('1x' AS SIGNED)", "1"),
        ("query\tSHOW WARNINGS", "1292"),
        ("query\tBEGIN", "affected=0|0 rows affected"),
        ("query\tDELETE FROM items", "affected=3|3 rows affected"),
        (f"query\t{SECRET}", "hidden"),
        (f"execute\t{SECRET} WHERE id = ?\ti:1", "hidden"),
        ("query\tROLLBACK", "affected=0|0 rows affected"),
        ("query\tSELECT COUNT(*) + 70 FROM items", "73"),
        (f"query\tINSERT INTO files VALUES (1, '{'z' * size}')", "affected=1|1 row affected"),
        (f"execute\tINSERT INTO files VALUES (?, ?)\ti:2\tb:{size}", "affected=1|1 row affected"),
        ("query\tSELECT body FROM files WHERE id = 2", digest),
        ("execute\tSELECT body FROM files WHERE id = ?\ti:1", digest),
        ("ping", "done"),
        ("reset", "done|Query OK"),
        ("change-user\tsecond", "done"),
        (f"change-user\t{user}", "done"),
        ("query\tSELECT big + 70 FROM items WHERE id = 2", "77"),
        ("kill", "lost"),
    ]


def command_of(client):
    if client == "mysqlclient":
        SITE.install_packages()  # it has to be compiled, so it is borrowed from the Oscar example
        return [SITE.python, DRIVERS / "python.py", client]
    if client == "mysql-shell":
        beside = [Path(daemon).with_name("mysql")] if (daemon := os.environ.get("BLOCKAID_MYSQLD")) else []
        shells = (*beside, *find_programs("mysql"))
        shell = next(path for path in shells if b"MariaDB" not in subprocess.check_output([path, "--version"]))
        return [sys.executable, DRIVERS / "shell.py", shell]
    # Connector/J reaches a Unix socket through JNA.
    debian = ":".join(f"/usr/share/java/{name}.jar" for name in ("mariadb-java-client", "jna", "jna-platform"))
    jars = os.environ.get("BLOCKAID_JDBC_CLASSPATH", debian)
    return {
        "pymysql": [sys.executable, DRIVERS / "python.py", client],
        "connector": [sys.executable, DRIVERS / "python.py", client],
        "ruby": ["ruby", DRIVERS / "ruby.rb"],
        "node": ["node", DRIVERS / "node.js"],
        "pdo": ["php", DRIVERS / "pdo.php"],
        "jdbc": ["java", "-cp", jars, DRIVERS / "Jdbc.java"],
        "mariadb-shell": [sys.executable, DRIVERS / "shell.py", "mariadb"],
    }[client]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("matrix")
    command = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=127.0.0.1 -addext"
    subprocess.run([*command.split(), "subjectAltName=IP:127.0.0.1"], cwd=folder, check=True, capture_output=True)
    (folder / "policy").mkdir()
    (folder / "policy/const-decls.txt").write_text("_MY_UID:int;")
    (folder / "policy/policies.sql").write_text("SELECT * FROM items; SELECT * FROM files;")
    return folder


@pytest.fixture(scope="module")
def server(folder):
    with scratch_server(options=[f"--ssl-cert={folder}/cert.pem", f"--ssl-key={folder}/key.pem"]) as started:
        started.execute(None, "CREATE DATABASE matrix", "USE matrix", *TABLES)
        yield started


@pytest.fixture(scope="module", params=["tcp", "tls", "socket", "latin1", "exempt"])
def route(request, server, folder):
    """Its name, and the settings that lead to the server and to a proxy. Both legs are of the same kind."""
    name, port, socket = request.param, processes.free_port(), f"{server.socket}.proxy"
    settings = {"POLICY": f"{folder}/policy", "UPSTREAM": server.url("matrix"), "LISTEN": f"{server.host}:{port}"}
    settings["EXEMPT_ACCOUNTS"] = "migrator"
    direct = {"HOST": server.host, "PORT": str(server.port), "SOCKET": "", "CA": "", "DATABASE": "matrix"}
    direct["CHARSET"], direct["COLLATION"] = "utf8mb4", "utf8mb4_general_ci"
    if name == "latin1":
        direct["CHARSET"], direct["COLLATION"] = "latin1", "latin1_swedish_ci"
    elif name == "tls":
        direct["CA"] = settings["UPSTREAM_CA"] = settings["TLS_CERTIFICATE"] = f"{folder}/cert.pem"
        settings |= {"TLS_KEY": f"{folder}/key.pem", "TLS_REQUIRED": "true"}
    elif name == "socket":
        direct["SOCKET"] = settings["UPSTREAM_SOCKET"] = server.socket
        settings["LISTEN"] = socket
    environment = clean_environment(**{f"BLOCKAID_{key}": value for key, value in settings.items()})
    ready = Path(socket).exists if name == "socket" else lambda: processes.accepts(port)
    with processes.running([BLOCKAID, "serve"], folder / "proxy.log", ready, env=environment):
        yield name, direct, direct | ({"SOCKET": socket} if name == "socket" else {"PORT": str(port)})


@contextlib.contextmanager
def new_accounts(server, *names):
    """MySQL has not cached them, so a run's first login is the full exchange, and its second the fast one."""
    accounts = ", ".join(f"'{name}'@'localhost'" for name in names)
    creations = (f"CREATE USER '{name}'@'localhost' IDENTIFIED BY '{PASSWORD}'" for name in names)
    server.execute("matrix", *creations, f"GRANT ALL ON matrix.* TO {accounts}", "TRUNCATE items", "TRUNCATE files")
    try:
        yield
    finally:
        server.execute(None, f"DROP USER {accounts}")


def transcript(client, server, settings, path):
    environment = os.environ | {f"DB_{name}": value for name, value in settings.items()}
    environment |= {"NODE_PATH": f"{ROOT}/.tools/node/node_modules", "LC_ALL": "C.UTF-8", "DB_PASSWORD": PASSWORD}
    with new_accounts(server, settings["USER"], "second"):
        leg = "tls" if settings["CA"] else "socket" if settings["SOCKET"] else "tcp"
        if (client, leg) in (("connector", "tcp"), ("jdbc", "socket")):
            for user in (settings["USER"], "second"):  # these fail the full exchange with the server itself
                server.connect(user=user, password=PASSWORD).close()
        done = subprocess.run([*command_of(client), path], env=environment, capture_output=True, text=True, timeout=90)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout.splitlines()


@pytest.mark.parametrize("client", CLIENTS)
def test_a_client_cannot_tell_the_proxy_from_the_server(client, server, route, tmp_path):
    name, *places = route
    user = "migrator" if name == "exempt" else f"u{uuid.uuid4().hex[:8]}"
    steps = script(LARGE if name in ("tcp", "tls") else 100_000, user)
    (tmp_path / "script").write_text("".join(f"{step}\n" for step, _ in steps), encoding="utf-8")
    direct, proxied = (transcript(client, server, place | {"USER": user}, tmp_path / "script") for place in places)

    problems = []
    for (step, pattern), expected, found in zip(steps, direct, proxied, strict=True):
        if client == "connector" and step.startswith("execute\tSELECT body"):
            pattern = "md5:"  # it misreads a binary row of 16 MiB, from the server too
        if not re.search(f"{pattern}|^unsupported$", expected):
            problems.append(f"{step[:80]}: the server gave {expected}")
        elif SECRET in step and name != "exempt":
            if not re.search("1142.*blockaid:", found):
                problems.append(f"{step}: the proxy did not refuse, but gave {found}")
        elif found != expected:
            problems.append(f"{step[:80]}: the server gave {expected}, and the proxy {found}")
    assert not problems, "\n".join(problems)
