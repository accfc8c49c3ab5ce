import pytest

from tests.proxy.wire.harness import RawClient, relay_to


@pytest.fixture
def upstream(server):
    return server.host, server.port


@pytest.fixture
def proxy(upstream):
    with relay_to(upstream) as started:
        yield started
        assert not started.listener.counters["internal_error"]


@pytest.fixture(params=[False, True], ids=["eof", "deprecate-eof"])
def raw(request, proxy, database):
    with RawClient(proxy.listener.address, deprecate_eof=request.param) as client:
        yield client.log_in(database)
