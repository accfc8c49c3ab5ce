"""The serving processes: signals, workers, the admin port and metrics."""
