from tests.proxy.gate.conftest import calendar

__all__ = ["calendar"]
