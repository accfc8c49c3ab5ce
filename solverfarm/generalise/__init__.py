"""Proposing a template from a proof. A template is cached only once it is certified."""
