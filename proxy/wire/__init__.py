"""The MySQL protocol relay. It knows packets, and leaves every decision to a `Guard`."""
