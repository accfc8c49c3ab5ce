"""The sections. Each module has `measure`, which gives raw data, and `report`, which needs nothing but that data."""
