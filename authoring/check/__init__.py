"""`blockaid check`: what is wrong or suspect in a policy."""
