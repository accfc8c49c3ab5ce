"""Runs the matrix's script with mysqlclient, PyMySQL or Connector/Python: python.py LIBRARY SCRIPT."""

import hashlib
import io
import os
import sys

LIBRARY, SCRIPT = sys.argv[1:]
HOST, PORT, SOCKET, CA, USER, PASSWORD, DATABASE, CHARSET = (
    os.environ[f"DB_{name}"] for name in ("HOST", "PORT", "SOCKET", "CA", "USER", "PASSWORD", "DATABASE", "CHARSET")
)
FOUND_ROWS = 2


def connect():
    options = {"user": USER, "password": PASSWORD, "database": DATABASE, "charset": CHARSET, "autocommit": True}
    options |= {"unix_socket": SOCKET} if SOCKET else {"host": HOST, "port": int(PORT)}
    if LIBRARY == "mysqlclient":
        import MySQLdb

        tls = {"ssl_mode": "VERIFY_IDENTITY", "ssl": {"ca": CA}} if CA else {"ssl_mode": "DISABLED"}
        return MySQLdb.connect(client_flag=FOUND_ROWS, **options, **tls)
    tls = {"ssl_ca": CA, "ssl_verify_cert": True, "ssl_verify_identity": True} if CA else {"ssl_disabled": True}
    if LIBRARY == "pymysql":
        import pymysql

        return pymysql.connect(client_flag=FOUND_ROWS, **options, **tls)
    import mysql.connector

    return mysql.connector.connect(client_flags=[FOUND_ROWS], collation=os.environ["DB_COLLATION"], **options, **tls)


def parameter(text):
    kind, value = text[0], text[2:]
    if kind == "b":
        return io.BytesIO(b"z" * int(value)) if LIBRARY == "connector" else b"z" * int(value)
    return {"i": int, "s": str, "n": lambda _: None}[kind](value)


def shown(value):
    return f"md5:{hashlib.md5(value).hexdigest()}" if isinstance(value, bytes | bytearray) else repr(value)


def run(cursor, sql, values=None):
    cursor.execute(sql, values)
    if cursor.description:
        outcome = f"{cursor.description} {[[shown(value) for value in row] for row in cursor.fetchall()]}"
    else:
        warnings = connection.warning_count() if LIBRARY == "mysqlclient" else cursor.warning_count
        outcome = f"affected={cursor.rowcount} id={cursor.lastrowid or 0} warnings={warnings}"
    cursor.close()
    return outcome


def step(action, sql="", *parameters):
    if action == "query":
        return run(connection.cursor(), sql)
    if action in ("execute", "cursor"):
        values = tuple(map(parameter, parameters))
        if LIBRARY == "connector":
            return run(connection.cursor(prepared=True), sql, values)
        return run(connection.cursor(), sql.replace("?", "%s"), values)
    if action == "ping":
        connection.ping(False)
    elif action == "kill":
        other = connect()
        run(other.cursor(), f"KILL {connection.connection_id if LIBRARY == 'connector' else connection.thread_id()}")
        try:
            return run(connection.cursor(), "SELECT SLEEP(5)") and run(connection.cursor(), "SELECT 1")
        except Exception:
            return "lost"
    elif (action, LIBRARY) == ("reset", "connector"):
        connection.cmd_reset_connection()
    elif (action, LIBRARY) == ("change-user", "connector"):
        connection.cmd_change_user(sql, PASSWORD, DATABASE, connection.charset_id)
    elif (action, LIBRARY) == ("change-user", "mysqlclient"):
        connection.change_user(sql, PASSWORD, DATABASE)
    else:
        return "unsupported"
    return "done"


connection = connect()
with open(SCRIPT, encoding="utf-8") as script:
    for line in script:
        try:
            print(step(*line.rstrip("\n").split("\t")))
        except Exception as error:
            print(f"error {error}")
