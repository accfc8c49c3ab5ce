"""Playing recorded or written requests through the gate, with no database."""
