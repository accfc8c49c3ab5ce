"""Guesses that cannot cause a leak: whatever is chosen here, a proof must still follow from true facts."""
