"""Settings, and the loading of policies and schemas."""
