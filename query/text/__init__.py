"""From a statement's bytes to a syntax tree. Text that a server might read in another way is refused."""
