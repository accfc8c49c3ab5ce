"""Running `blockaid init` on a schema, and `blockaid check` on what it wrote."""

import json

import pytest

from tests.support.command import blockaid


@pytest.fixture
def init(server, database, tmp_path):
    def run(*tables):
        server.execute(database, *tables)
        return json.loads(blockaid("init", tmp_path, "--upstream", server.url(database), "--json")[1])["framework"]

    return run


@pytest.fixture
def check(tmp_path):
    def run(*requests):
        (tmp_path / "requests.json").write_text("\n".join(map(json.dumps, requests)))
        code, output, messages = blockaid("check", "--config", tmp_path / "blockaid.toml", tmp_path / "requests.json")
        assert code == 0, output + messages

    return run
