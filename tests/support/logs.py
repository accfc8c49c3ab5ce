"""Decision logs written by hand."""

import json


def line(number=1, **fields):
    """A line of a log."""
    usual = {"format": 1, "time": "2026-03-02T09:14:07.201344Z", "id": f"a-{number}", "request": "a-0"}
    usual |= {"verdict": "block", "enforced": False, "decided_by": "chase", "shape": "SELECT ?"}
    return json.dumps(usual | fields, separators=(",", ":")) + "\n"
