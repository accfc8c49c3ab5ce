"""python -m examples.oscar: the shop behind the proxy, on a scratch database."""

import argparse
import contextlib
import signal
from pathlib import Path

from examples.django_site import PASSWORD
from examples.oscar import app, tour
from examples.oscar.exploits import EXPLOITS
from harness.crawler import Browser
from harness.proxies import running_proxy
from harness.recording import recording
from harness.servers import Server, scratch_server


def record(server: Server, folder: Path) -> None:
    with recording(server, app.setup(server), folder) as recorder:
        with app.running(recorder.port, modified=True) as url:
            for part, names in (("first", tour.FIRST), ("second", tour.SECOND)):
                with recorder.part(part):
                    for name in names:
                        tour.take(url, name)
        for bug, exploit in EXPLOITS.items():
            with app.running(recorder.port, modified=True, bugs=[bug]) as url:
                app.log_in(browser := Browser(url), exploit.user)
                with recorder.part(f"bugs/{bug}"):
                    exploit.attempt(browser)


def serve(server: Server, bugs: list[str], direct: bool) -> None:
    with (
        running_proxy(app.POLICY, server, app.setup(server), "--probes") as proxy,
        app.running(server.port if direct else proxy.port, modified=True, direct=direct, bugs=bugs) as url,
    ):
        print(f"Log in at {url}/accounts/login/ with the password {PASSWORD}")
        for user, role in app.USERS.items():
            print(f"  {user}@example.com ({role})")
        print("The proxy's refusals appear below. Press Ctrl-C to stop.", flush=True)
        proxy.echo_output()
        raise SystemExit("The proxy has stopped.")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.oscar", description="Run django-oscar behind Blockaid.")
    parser.add_argument("--bug", action="append", default=[], choices=EXPLOITS, help="switch an access-check bug on")
    parser.add_argument("--direct", action="store_true", help="bypass the proxy, to see what a bug does")
    parser.add_argument(
        "--record", type=Path, metavar="FOLDER", help="write shadow logs of every role and bug, and stop"
    )
    options = parser.parse_args()
    if options.record and (options.bug or options.direct):
        parser.error("--record cannot be used with --bug or --direct")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print("Setting the shop up. The first run installs Oscar and seeds it.", flush=True)
    with contextlib.suppress(KeyboardInterrupt), scratch_server() as server:
        if options.record:
            record(server, options.record)
        else:
            serve(server, options.bug, options.direct)


if __name__ == "__main__":
    main()
