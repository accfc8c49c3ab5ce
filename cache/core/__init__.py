"""Decision templates: their index, their matcher, and the seal under which they are stored."""
