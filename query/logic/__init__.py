"""The vocabulary that all else shares: the schema, values, formulas and the policy."""
