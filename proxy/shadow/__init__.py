"""Shadow mode, which forwards at once and checks afterwards."""
