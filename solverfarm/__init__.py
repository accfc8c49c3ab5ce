"""Worker processes that decide cache misses and generalise them into templates.

`search` and `generalise` propose, and are not trusted: a bug there can only refuse a query or lose a template.
`certify` checks what they propose, and is the only code that can say "proved". `pool` runs both in workers.
"""
