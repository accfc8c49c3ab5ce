"""Run Django's own ORM tests directly and through the enforcing proxy, under a policy that shows everything.

    python -m tests.frameworks.django_orm queries lookup

It fails if the proxy refuses a statement that the server accepts, or if a test ends otherwise than it does directly.
BLOCKAID_TEST_SERVER=mysql selects MySQL. Django's source distribution is downloaded, unless --source names it.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import django

from harness.proxies import running_proxy
from harness.servers import ROOT, scratch_server

APPS = (
    "aggregation aggregation_regress annotations basic bulk_create composite_pk custom_lookups dates datetimes"
    " db_functions defer delete delete_regress expressions expressions_case expressions_window extra_regress"
    " filtered_relation generic_relations get_or_create lookup many_to_many many_to_one model_fields null_queries"
    " one_to_one or_lookups ordering prefetch_related queries raw_query select_for_update select_related update"
)
DATABASE, EXEMPT = "django_tests", "migrator"


def download(folder):
    command = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", "--no-binary", "django"]
    subprocess.run([*command, "--dest", folder, f"django=={django.__version__}"], check=True)
    (archive,) = folder.glob("*.tar.gz")
    subprocess.run(["tar", "-xzf", archive, "-C", folder], check=True)
    return folder / archive.name.removesuffix(".tar.gz")


def run_tests(source, apps, server, port, report):
    """Each test's ending, and the statements that were refused. The tables are kept for the next run."""
    run = {"port": port, "server_port": server.port, "database": DATABASE, "exempt": EXEMPT, "report": str(report)}
    environment = os.environ | {"PYTHONPATH": str(ROOT), "ORM_TESTS": json.dumps(run)}
    command = [sys.executable, "runtests.py", "--settings=tests.frameworks.django_settings", "--keepdb", "--parallel=1"]
    done = subprocess.run([*command, *apps], cwd=source / "tests", env=environment, capture_output=True, text=True)
    if not report.exists():
        sys.exit(f"Django's tests did not run:\n{done.stderr[-4000:]}")
    return json.loads(report.read_text())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("apps", nargs="*", default=APPS.split())
    parser.add_argument("--source", type=Path, help="an unpacked source distribution of Django")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, scratch_server() as server:
        folder = Path(scratch)
        source = arguments.source or download(folder)
        for host in ("localhost", "127.0.0.1"):
            server.execute(None, f"CREATE USER {EXEMPT}@'{host}'", f"GRANT ALL ON *.* TO {EXEMPT}@'{host}'")
        server.execute(None, f"CREATE DATABASE {DATABASE}", "CREATE DATABASE other")
        direct = run_tests(source, arguments.apps, server, server.port, folder / "direct.json")
        (folder / "policies.sql").write_text("GRANT SELECT ON *;\n")
        with running_proxy(folder, server, DATABASE, toml=f'exempt_accounts = ["{EXEMPT}"]') as proxy:
            proxied = run_tests(source, arguments.apps, server, proxy.port, folder / "proxied.json")
    changed = sorted({test for test, _ in direct["endings"].items() ^ proxied["endings"].items()})
    for test in changed:
        print(f"{test}: {direct['endings'].get(test)} directly, {proxied['endings'].get(test)} through the proxy")
    refused = 0
    for message, statements in proxied["refusals"].items():
        if valid := [sql for sql in statements if sql not in direct["invalid"]]:
            refused += len(valid)
            print(f"{len(valid)} times {message}\n    {min(valid, key=len)[:1000]}")
    endings = Counter(ending.partition(":")[0] for ending in direct["endings"].values())
    print(f"{server.flavour}: {dict(endings)} directly; {len(changed)} ended otherwise")
    print(f"{proxied['statements']} statements were checked, and {refused} refused that the server accepts")
    sys.exit(bool(changed or refused or not endings))


if __name__ == "__main__":
    main()
