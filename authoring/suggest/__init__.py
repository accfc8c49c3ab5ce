"""`blockaid init` and `blockaid suggest`: first drafts of a policy."""
