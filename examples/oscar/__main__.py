"""python -m examples.oscar: the shop behind the proxy, on a scratch database."""

import argparse
import contextlib
import signal

from examples.oscar import app
from harness.proxies import running_proxy
from harness.servers import scratch_server


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.oscar", description="Run django-oscar behind Blockaid.")
    parser.add_argument("--bug", action="append", default=[], choices=app.BUGS, help="switch an access-check bug on")
    parser.add_argument("--direct", action="store_true", help="bypass the proxy, to see what a bug does")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print("Setting the shop up. The first run installs Oscar and seeds it.", flush=True)
    with contextlib.suppress(KeyboardInterrupt), scratch_server() as server:
        database = app.setup(server)
        with (
            running_proxy(app.POLICY, server, database, "--probes") as proxy,
            app.running(
                server.port if options.direct else proxy.port, modified=True, direct=options.direct, bugs=options.bug
            ) as url,
        ):
            print(f"Log in at {url}/accounts/login/?next={app.LANDING} with the password {app.PASSWORD}")
            for user, role in app.USERS.items():
                print(f"  {user}@example.com ({role})")
            print("The proxy's refusals appear below. Press Ctrl-C to stop.", flush=True)
            proxy.echo_output()
            raise SystemExit("The proxy has stopped.")


if __name__ == "__main__":
    main()
