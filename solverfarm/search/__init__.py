"""Looking for proofs and counterexamples. Nothing found here counts until it is certified."""
