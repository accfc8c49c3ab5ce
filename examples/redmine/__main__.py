"""python -m examples.redmine: Redmine behind the proxy, on a scratch database."""

import argparse
import contextlib
import signal

from examples.redmine import app
from examples.redmine.installation import install
from harness.proxies import running_proxy
from harness.servers import scratch_server


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.redmine", description="Run Redmine behind Blockaid.")
    parser.add_argument("--bug", action="append", default=[], choices=app.BUGS, help="switch an access-check bug on")
    parser.add_argument("--direct", action="store_true", help="bypass the proxy, to see what a bug does")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print("Setting Redmine up. The first run installs and migrates it.", flush=True)
    install()
    with (
        contextlib.suppress(KeyboardInterrupt),
        scratch_server() as server,
        running_proxy(app.POLICY, server, app.setup(server), "--probes") as proxy,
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
