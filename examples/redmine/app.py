"""What tests and benchmarks need to drive Redmine: its data, its server, its users and its pages."""

from __future__ import annotations

import contextlib
import hashlib
import re
import signal
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import requests

from examples.redmine.bugs import BUGS
from examples.redmine.installation import DATABASE, HERE, PACKAGE, THREADS, install, make_site
from harness import processes
from harness.servers import ROOT, Server, find_programs, load_script

POLICY = HERE / "policy"
CACHE = ROOT / ".tools/redmine"
PASSWORD = "made-up-password"
# Logins and their roles in the private project Beacon. The second of each role has not warmed any cache.
USERS = {
    "maya": "manager",
    "mark": "manager",
    "dana": "developer",
    "dave": "developer",
    "rita": "reporter",
    "remy": "reporter",
    "olga": "outsider",
    "omar": "outsider",
    "admin": "administrator",
    "ada": "administrator",
    "carl": "outsider",  # and, through a group, a contractor in another project
}


class Page(NamedTuple):
    name: str
    path: str
    user: str | None  # None is a visitor who has not logged in
    status: int
    contains: str


_FORBIDDEN = "You are not authorized to access this page."
_OF_MEMBERS = (
    ("home", "/", 200, "Beacon has started"),
    ("project", "/projects/beacon", 200, "The next lantern."),
    ("issue list", "/projects/beacon/issues", 200, "Order spare fuses"),
    ("issue", "/issues/1", 200, "It happens below five degrees."),
    ("wiki", "/projects/beacon/wiki", 200, "Beacon runs on two cells."),
)
_OF_OUTSIDERS = (
    ("home", "/", 200, "Handbook has started"),
    ("project", "/projects/handbook", 200, "How we make lanterns."),
    ("issue list", "/projects/handbook/issues", 200, "A typo in the chapter on wicks"),
    ("issue", "/issues/3", 200, "it will be in the next print"),
    ("wiki", "/projects/handbook/wiki", 200, "Trim the wick first."),
)
_PAGES_BY_USER = {
    "dana": (*_OF_MEMBERS, ("forbidden issue", "/issues/2", 403, _FORBIDDEN)),
    "maya": (*_OF_MEMBERS, ("private issue", "/issues/2", 200, "Review the SALARIES")),
    "rita": (*_OF_MEMBERS, ("forbidden project", "/projects/merger", 403, _FORBIDDEN)),
    "olga": (*_OF_OUTSIDERS, ("forbidden issue", "/issues/1", 403, _FORBIDDEN)),
    None: (*_OF_OUTSIDERS, ("login", "/login", 200, 'name="password"')),
}
PAGES = tuple(
    Page(f"{name} ({USERS[user] if user else 'visitor'})", path, user, status, contains)
    for user, pages in _PAGES_BY_USER.items()
    for name, path, status, contains in pages
)


def setup(server: Server, folder: Path = CACHE) -> str:
    """Fill the server's `redmine` database afresh, from a dump that is made on first use and kept in `folder`."""
    install()
    migrations = sorted(path.name for path in (PACKAGE / "db/migrate").iterdir())
    digest = hashlib.sha256((HERE / "seed.rb").read_bytes() + repr((migrations, PASSWORD)).encode()).hexdigest()
    dump = folder / f"{server.flavour}-{digest[:12]}.sql"
    server.execute(None, f"DROP DATABASE IF EXISTS {DATABASE}", f"CREATE DATABASE {DATABASE} CHARACTER SET utf8mb4")
    if dump.exists():
        load_script(server, DATABASE, dump.read_text(encoding="utf-8"))
    else:
        _build(server)
        _save(server, dump)
    # With the same statistics, two servers give the rows of a query that has no order alike.
    server.execute(DATABASE, f"ANALYZE TABLE {', '.join(name for (name,) in server.execute(DATABASE, 'SHOW TABLES'))}")
    return DATABASE


def _build(server: Server) -> None:
    with tempfile.TemporaryDirectory(prefix="blockaid-redmine-") as scratch:
        site = make_site(Path(scratch, "redmine"), server.port, modified=False)
        # In the process that ran the migrations, loading the default data does nothing.
        site.run("exec", "rake", "db:migrate", SCHEMA=f"{scratch}/schema.rb")
        site.run("exec", "rake", "redmine:load_default_data")
        site.run("exec", "ruby", "bin/rails", "runner", str(HERE / "seed.rb"), EXAMPLE_PASSWORD=PASSWORD)


def _save(server: Server, dump: Path) -> None:
    command = [str(find_programs("mariadb-dump")[0]), "--no-defaults", f"--socket={server.socket}", "--user=root"]
    text = subprocess.run([*command, "--compact", DATABASE], check=True, capture_output=True).stdout
    dump.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=dump.parent, delete=False) as partial:
        partial.write(text)
    Path(partial.name).replace(dump)


@contextlib.contextmanager
def running(
    database_port: int,
    *,
    modified: bool,
    direct: bool = False,
    bugs: Sequence[str] = (),
    mail: Path | None = None,
    time_zone: str = "UTC",
) -> Iterator[str]:
    """Serve Redmine on loopback and yield its URL.

    `modified` adds the gem and the changes that fetch less. `direct` lets it run with no proxy all the same.
    `mail` is a folder that takes a file of mail for each recipient.
    """
    if unknown := set(bugs) - set(BUGS):
        raise ValueError(f"no such bug: {', '.join(sorted(unknown))}")
    with tempfile.TemporaryDirectory(prefix="blockaid-redmine-") as scratch:
        site = make_site(Path(scratch, "redmine"), database_port, modified=modified)
        port = processes.free_port()
        address = f"{processes.LOOPBACK}:{port}"
        command = ["bundle", "exec", "puma", "--bind", f"tcp://{address}", "--threads", f"{THREADS}:{THREADS}"]
        environment = site.environment(
            EXAMPLE_BUGS=",".join(bugs),
            EXAMPLE_DIRECT=str(int(direct)),
            EXAMPLE_MAIL=str(mail or site.root / "mail"),
            RAILS_SERVE_STATIC_FILES="1",
            TZ=time_zone,
        )
        # The data is thrown away, and Puma would wait for idle connections.
        with processes.running(
            command,
            site.root / "puma.log",
            lambda: processes.accepts(port),
            env=environment,
            stop_signal=signal.SIGKILL,
        ):
            yield f"http://{address}"


def submit(session: requests.Session, form_url: str, url: str, fields: dict[str, str]) -> requests.Response:
    """Post a form with the forgery token of the page that holds it, and follow no redirect."""
    form = session.get(form_url)
    token = re.search(r'<meta name="csrf-token" content="([^"]+)"', form.text)
    if token is None:
        raise RuntimeError(f"{form_url} answered {form.status_code}, with no form")
    return session.post(url, data=fields | {"authenticity_token": token[1]}, allow_redirects=False)


def login(base_url: str, user: str | None) -> requests.Session:
    session = requests.Session()
    session.trust_env = False  # no HTTP proxy belongs between us and loopback
    if user is not None:
        reply = submit(session, f"{base_url}/login", f"{base_url}/login", {"username": user, "password": PASSWORD})
        if reply.status_code != 302:
            raise RuntimeError(f"logging in as {user} answered {reply.status_code}")
    return session
