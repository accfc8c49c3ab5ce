"""Decision templates, their index and their matcher."""
