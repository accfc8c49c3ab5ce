"""Where one request ends and the next begins."""

import pytest

MINE = "SELECT * FROM Attendances WHERE UId = 2"


@pytest.mark.parametrize("rest", ["@_MY_UID = None", "@_MY_UID = 'open", "@_MY_UID = 1 + 2", "@_MY_UID = /*! 3 */"])
def test_a_refused_start_still_ends_the_last_request(client, rest):
    assert client.allows(MINE)
    assert not client.allows(f"SET @TRACE = NULL, {rest}")
    assert not client.allows(MINE)
    client.begin(2)
    assert client.allows(MINE)


def test_a_refused_read_that_quotes_a_start_does_not(client):
    assert not client.allows("SELECT * FROM notes WHERE title = 'SET @TRACE = NULL'")
    assert client.allows(MINE)
