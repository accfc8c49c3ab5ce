"""`blockaid init` on a schema of no known framework."""

import tomllib

from harness.servers import load_folder
from tests.support.calendar import FOLDER
from tests.support.command import blockaid


def test_init_writes_a_policy_that_loads_and_no_password(server, database, tmp_path):
    load_folder(server, database, FOLDER)
    server.execute(None, "CREATE USER novice@'127.0.0.1' IDENTIFIED BY 's3cret'")
    try:
        server.execute(None, f"GRANT REFERENCES, TRIGGER ON {database}.* TO novice@'127.0.0.1'")
        command = ("init", tmp_path, "--upstream", server.url(database, "novice", "s3cret"))
        assert blockaid(*command)[0] == 0
        code, _, messages = blockaid(*command)
    finally:
        server.execute(None, "DROP USER novice@'127.0.0.1'")
    assert (code, "exists already" in messages) == (2, True)
    settings = tomllib.loads((tmp_path / "blockaid.toml").read_text())
    assert (settings["mode"], settings["upstream"]["url"]) == ("shadow", server.url(database, "novice"))
    views = tmp_path / "policy/policies.sql"
    views.write_text(views.read_text().replace("-- CREATE", "CREATE"))
    assert "`Attendances` WHERE `UId` = _MY_UID" in views.read_text()
    grants = tmp_path / "policy/writes.sql"
    grants.write_text(grants.read_text().replace("-- GRANT", "GRANT"))
    code, output, _ = blockaid("check", "--config", tmp_path / "blockaid.toml", "--upstream", server.url(database))
    assert (code, settings["probes"], ", 1 grant," in output) == (0, True, True)
