"""Worker processes that decide cache misses and generalise them into templates."""
