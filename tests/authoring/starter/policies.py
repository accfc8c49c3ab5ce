"""Requests to try a starter policy with."""


def request(context, *first, allow=(), block=()):
    steps = [{"sql": sql, "expect": expect} for expect, sqls in (("allow", allow), ("block", block)) for sql in sqls]
    return {"context": context, "steps": [*first, *steps]}
