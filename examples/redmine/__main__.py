"""python -m examples.redmine: Redmine behind the proxy, on a scratch database."""

import argparse
import contextlib
import signal
from pathlib import Path

from examples.redmine import app, bugs, tour
from examples.redmine.installation import install
from harness.proxies import running_proxy
from harness.recording import recording
from harness.servers import scratch_server

# The first proof of a long filter, such as the activity page's, can outlast the defaults.
_PATIENCE = "[solver]\ntimeout = 60\nchase_budget = 5\ntemplate_budget = 20\n[cache]\nwait = 20\n"


def record(folder: Path) -> None:
    with scratch_server() as server, recording(server, app.setup(server), folder) as recorder:
        with app.running(recorder.port, modified=True) as url:
            for part, users in (("first", tour.FIRST_USERS), ("second", tour.SECOND_USERS)):
                with recorder.part(part):
                    tour.take(url, users)
        for name, exploit in (bugs.LEAKS | bugs.FORGERIES).items():
            with app.running(recorder.port, modified=True, bugs=[name]) as url:  # alone, as some are on every page
                send = exploit.prepare(tour.log_in(url, exploit.user))
                with recorder.part(f"bugs/{name}"):
                    send()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.redmine", description="Run Redmine behind Blockaid.")
    parser.add_argument("--bug", action="append", default=[], choices=bugs.BUGS, help="switch an access-check bug on")
    parser.add_argument("--direct", action="store_true", help="bypass the proxy, to see what a bug does")
    parser.add_argument(
        "--record", type=Path, metavar="FOLDER", help="write shadow logs of every role's tour, and stop"
    )
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print("Setting Redmine up. The first run installs and migrates it.", flush=True)
    install()
    if options.record:
        record(options.record)
        return
    with (
        contextlib.suppress(KeyboardInterrupt),
        scratch_server() as server,
        running_proxy(app.POLICY, server, app.setup(server), "--probes", toml=_PATIENCE) as proxy,
        app.running(
            server.port if options.direct else proxy.port, modified=True, direct=options.direct, bugs=options.bug
        ) as url,
    ):
        print(f"Log in at {url}/login with the password {app.PASSWORD}")
        for user, role in app.USERS.items():
            print(f"  {user}  {role}")
        print("The proxy's refusals appear below. Press Ctrl-C to stop.", flush=True)
        proxy.echo_output()
        raise SystemExit("The proxy has stopped.")


if __name__ == "__main__":
    main()
