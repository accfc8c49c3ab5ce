"""`blockaid init`: a first policy and configuration for a database."""
