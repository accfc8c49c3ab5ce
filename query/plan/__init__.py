"""From a translated statement to its plan: what to check, what to learn and what to forget."""
