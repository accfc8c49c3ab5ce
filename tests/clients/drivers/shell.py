"""Runs the matrix's script with a command-line shell: shell.py PROGRAM SCRIPT."""

import hashlib
import os
import re
import subprocess
import sys
from pathlib import Path

PROGRAM, SCRIPT = sys.argv[1:]
DB = {name[3:]: value for name, value in os.environ.items() if name.startswith("DB_")}
ENCODING = "latin1" if DB["CHARSET"] == "latin1" else "utf-8"
IS_MARIADB = b"MariaDB" in subprocess.check_output([PROGRAM, "--version"])
MARK = "SELECT 'next step';"

command = [PROGRAM, "--no-defaults", "--force", "--unbuffered", "-vv", "--max-allowed-packet=64M", "--skip-reconnect"]
command += [f"--user={DB['USER']}", f"--default-character-set={DB['CHARSET']}", DB["DATABASE"]]
command += [f"--socket={DB['SOCKET']}"] if DB["SOCKET"] else [f"--host={DB['HOST']}", f"--port={DB['PORT']}"]
if DB["CA"]:
    command += [f"--ssl-ca={DB['CA']}", "--ssl-verify-server-cert" if IS_MARIADB else "--ssl-mode=VERIFY_IDENTITY"]
else:
    command += ["--skip-ssl"] if IS_MARIADB else ["--ssl-mode=DISABLED", "--get-server-public-key"]
command += [] if IS_MARIADB else ["--commands"]


def literal(text):
    kind, value = text[0], text[2:]
    return "'" + "z" * int(value) + "'" if kind == "b" else {"i": value, "s": f"'{value}'", "n": "NULL"}[kind]


def as_input(action, sql="", *parameters):
    if action in ("query", "execute", "cursor"):
        return sql.replace("?", "{}").format(*map(literal, parameters)) + ";"
    return "\\x" if action == "reset" and not IS_MARIADB else ""


steps = [as_input(*line.split("\t")) for line in Path(SCRIPT).read_text(encoding="utf-8").splitlines()]
# MySQL forgets warnings at the next statement, which here is the mark.
steps = [steps[i - 1] + step if step == "SHOW WARNINGS;" else step for i, step in enumerate(steps)]
text = "".join(f"{step}\n{MARK}\n" for step in steps)
environment = os.environ | {"MYSQL_PWD": DB["PASSWORD"]}
done = subprocess.run(command, input=text, encoding=ENCODING, env=environment, stdout=-1, stderr=subprocess.STDOUT)
*outputs, rest = done.stdout.split("next step\nnext step\n1 row in set")
if len(outputs) != len(steps):
    sys.exit(rest[-2000:])
for step, output in zip(steps, outputs, strict=True):
    output = re.sub(r"(?s)-{14}\n.*?\n-{14}\n| \([\d.]+ sec\)", "", output)  # the echo, and the time taken
    output = re.sub("z{1000,}", lambda found: f"md5:{hashlib.md5(found[0].encode()).hexdigest()}", output)
    print(" ".join(output.split()) or "done" if step else "unsupported")
