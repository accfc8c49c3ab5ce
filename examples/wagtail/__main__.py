"""python -m examples.wagtail: the site behind the proxy, on a scratch database."""

import argparse
import contextlib
import signal
from pathlib import Path

from examples.django_site import PASSWORD
from examples.wagtail import exploits, tour
from examples.wagtail.app import BUGS, FIRST, POLICY, SECOND, SITE, USERS
from harness.crawler import Browser
from harness.proxies import running_proxy
from harness.recording import recording
from harness.servers import Server, scratch_server


def record(server: Server, database: str, folder: Path) -> None:
    with recording(server, database, folder) as recorder:
        with SITE.running(recorder.port, modified=True) as url:
            for name, users in (("first", FIRST), ("second", SECOND)):
                with recorder.part(name):
                    for user in users:
                        tour.take(Browser(url), user)
        with SITE.running(recorder.port, modified=True, bugs=BUGS) as url:
            for bug in BUGS:
                send = exploits.prepared(url, bug)
                with recorder.part(f"bugs/{bug}"):
                    send()


def show(server: Server, database: str, bugs: list[str], direct: bool) -> None:
    with (
        running_proxy(POLICY, server, database, "--probes") as proxy,
        SITE.running(server.port if direct else proxy.port, modified=True, direct=direct, bugs=bugs) as url,
    ):
        print(f"The site is at {url}/, and its editor at {url}/admin/. Every password is {PASSWORD}")
        print(", ".join(f"{user} ({role})" for user, role in USERS.items()))
        print("The proxy's refusals appear below. Press Ctrl-C to stop.", flush=True)
        proxy.echo_output()
    raise SystemExit("The proxy has stopped.")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.wagtail", description="Run Wagtail behind Blockaid.")
    parser.add_argument("--bug", action="append", default=[], choices=BUGS, help="switch an access-check bug on")
    parser.add_argument("--direct", action="store_true", help="bypass the proxy, to see what a bug does")
    parser.add_argument("--record", type=Path, metavar="FOLDER", help="write shadow logs of a tour there, and stop")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print("Setting the site up. The first run installs Wagtail and seeds it.", flush=True)
    with contextlib.suppress(KeyboardInterrupt), scratch_server() as server:
        if options.record:
            record(server, SITE.setup(server), options.record)
        else:
            show(server, SITE.setup(server), options.bug, options.direct)


if __name__ == "__main__":
    main()
