"""Loading a policy folder."""
