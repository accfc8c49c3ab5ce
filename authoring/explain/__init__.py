"""`blockaid explain`: why a statement was allowed or refused."""
