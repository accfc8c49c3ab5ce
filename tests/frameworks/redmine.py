"""Run Redmine's own functional tests directly, and in test mode under the example's policy and initializers.

    python -m tests.frameworks.redmine SOURCE [issues projects wiki news]

SOURCE is a source tree of the Redmine version that Debian installs, whose package leaves the tests out. The schema,
the templates and each test's last result are kept in --work, so that a second run proves little.
It fails if a test ends otherwise than it does directly.
"""

import argparse
import json
import re
import secrets
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from examples.redmine.app import POLICY
from examples.redmine.installation import PACKAGE, install, make_site
from harness.proxies import running_proxy
from harness.servers import ROOT, scratch_server

CONTROLLERS = ("news", "wiki", "projects", "issues")
DATABASE = "redmine_test"
# A first proof on this policy can take seconds, and a timeout would count as a refusal. One prover spares the CPU.
PATIENCE = {
    "BLOCKAID_SOLVER_PROVERS": "z3",
    "BLOCKAID_SOLVER_TIMEOUT": "120",
    "BLOCKAID_SOLVER_TEMPLATE_BUDGET": "120",
    "BLOCKAID_CACHE_WAIT": "120",
    "BLOCKAID_SCHEMA_MAX_AGE": "900",
}


def version_of(tree):
    return ".".join(re.findall(r"(?:MAJOR|MINOR|TINY) *= *(\d+)", (tree / "lib/redmine/version.rb").read_text()))


def make_test_site(root, source, port, *, modified):
    site = make_site(root, port, modified=modified)
    shutil.copytree(source / "test", root / "test")
    for folder in (root, root / "instances/default"):
        file = folder / "config/database.yml"
        file.write_text(json.dumps({"test": json.loads(file.read_text())["production"] | {"database": DATABASE}}))
    return site


def load_schema(site, server, work):
    server.execute(None, f"CREATE DATABASE {DATABASE} CHARACTER SET utf8mb4")
    schema = work / "schema.rb"
    site.run(
        "exec", "rake", "db:schema:load" if schema.exists() else "db:migrate", RAILS_ENV="test", SCHEMA=str(schema)
    )


def results_in(report):
    """The last result of each test."""
    lines = report.read_text().splitlines() if report.exists() else []
    return {result["test"]: result for result in map(json.loads, lines)}


def run_tests(site, controllers, report, workers, **options):
    files = [f"test/functional/{name}_controller_test.rb" for name in controllers]
    run = json.dumps({"files": files, "report": str(report), **options})
    command = ["bundle", "exec", "ruby", "-rjson", str(Path(__file__).with_name("redmine_report.rb")), "--seed=1"]
    variables = {"PARALLEL_WORKERS": str(workers), "SCHEMA": str(report.with_name("schema.rb"))}
    environment = site.environment(RAILS_ENV="test", REDMINE_TESTS=run, **variables)
    done = subprocess.run(command, cwd=site.root, env=environment, capture_output=True, text=True, errors="replace")
    if not re.search(r"^\d+ runs, ", done.stdout, re.MULTILINE):
        sys.exit(f"Redmine's tests did not run to the end:\n{done.stdout[-2000:]}{done.stderr[-4000:]}")


def controller_of(test):
    return re.sub(r"(?<!^)(?=[A-Z])", "_", test.partition("ControllerTest#")[0]).lower()


def shape_of(sql):
    """The statement without its values and its list of columns."""
    sql = re.sub(r"'(?:[^'\\]|\\.)*'|\b\d+\b", "?", sql.replace("`", ""))
    sql = re.sub(r"\?(, ?\?)+", "?", " ".join(sql.split()))
    return re.sub(r"(\w+\.\w+( AS \w+)?, ){3,}", "..., ", sql)


def print_report(direct, enforced, changed):
    tests_by_shape = defaultdict(dict)
    for test in changed:
        for refusal in enforced[test]["refusals"]:
            tests_by_shape[shape_of(refusal["sql"])].setdefault(test, refusal)
    for shape, tests in sorted(tests_by_shape.items(), key=lambda item: -len(item[1])):
        test, refusal = min(tests.items())
        print(f"{len(tests)} tests, such as {test} with {refusal['context']}")
        print("", shape[:600], refusal["message"][:400], *refusal["places"][:2], sep="\n    ", end="\n\n")
    for test in changed:
        if not enforced[test]["refusals"]:
            print(f"{test} had no refusal, but ended otherwise:\n    {(enforced[test]['failure'] or '')[:400]}\n")
    print(f"{'':10}{'tests':>7}{'pass directly':>15}{'of those, enforced':>20}{'fail only for a refusal':>25}")
    for name in (*sorted({controller_of(test) for test in direct}), "all"):
        tests = [test for test in direct if name in (controller_of(test), "all")]
        passing = [test for test in tests if direct[test]["ending"] == "pass"]
        lost = set(passing) & set(changed)
        unharmed = sum(not enforced[test]["failure"] for test in lost)  # the page is what the test expects
        print(f"{name:10}{len(tests):7}{len(passing):15}{len(passing) - len(lost):20}{unharmed:25}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("source", type=Path)
    parser.add_argument("controllers", nargs="*", default=CONTROLLERS)
    parser.add_argument("--policy", type=Path, default=POLICY)
    parser.add_argument("--work", type=Path, default=ROOT / ".tools/redmine-tests")
    parser.add_argument("--workers", type=int, default=1, help="Rails' parallel workers")
    parser.add_argument("--failed", action="store_true", help="run only the tests that have not yet passed enforced")
    parser.add_argument("--carry-on", action="store_true", help="go on after a refusal, to find a test's later ones")
    arguments = parser.parse_args()
    source, controllers, work = arguments.source, arguments.controllers, arguments.work.resolve()
    for name in controllers:
        if not (file := source / f"test/functional/{name}_controller_test.rb").exists():
            parser.error(f"there is no {file}")
    install()
    if version_of(source) != version_of(PACKAGE):
        parser.error(f"{source} is Redmine {version_of(source)}, and the installed one is {version_of(PACKAGE)}")
    work.mkdir(parents=True, exist_ok=True)
    if not (secret := work / "secret").exists():
        secret.write_text(secrets.token_hex(32))
    store = {"BLOCKAID_STORE_URL": str(work / "templates.sqlite"), "BLOCKAID_STORE_SECRET_FILE": str(secret)}

    def results(way):
        found = results_in(work / f"{way}.jsonl")
        return {test: result for test, result in found.items() if controller_of(test) in controllers}

    def differing():
        direct, enforced = results("direct"), results("enforced")
        return sorted(test for test in direct if direct[test]["ending"] != enforced.get(test, {}).get("ending"))

    with tempfile.TemporaryDirectory(prefix="blockaid-redmine-") as scratch, scratch_server() as server:
        plain = make_test_site(Path(scratch, "direct"), source, server.port, modified=False)
        load_schema(plain, server, work)
        if new := set(controllers) - {controller_of(test) for test in results("direct")}:
            run_tests(plain, sorted(new), work / "direct.jsonl", arguments.workers)
        flags = (
            "--mode",
            "test",
            "--probes",
            "--databases",
            f"{DATABASE}*",
        )
        with running_proxy(arguments.policy, server, DATABASE, *flags, env=PATIENCE | store) as proxy:
            site = make_test_site(Path(scratch, "enforced"), source, proxy.port, modified=True)
            only = differing() if arguments.failed else None
            run_tests(
                site, controllers, work / "enforced.jsonl", arguments.workers, only=only, carry_on=arguments.carry_on
            )
    print_report(results("direct"), results("enforced"), differing())
    sys.exit(bool(differing()))


if __name__ == "__main__":
    main()
