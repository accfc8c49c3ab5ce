"""A cache backend that has the proxy check each key before another backend reads it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from asgiref.sync import sync_to_async
from django.core.cache.backends.base import DEFAULT_TIMEOUT, BaseCache
from django.core.exceptions import ImproperlyConfigured
from django.db import DEFAULT_DB_ALIAS, connections
from django.utils.module_loading import import_string

from blockaid_django.sessions import ask_proxy, is_guarded


class CheckedCache(BaseCache):
    """Wraps the backend named by WRAPS, which takes the other settings. DATABASE names the connection that checks.

    BaseCache builds get_or_set, decr, the version changes and the async methods from the methods here.
    """

    def __init__(self, location: str, params: dict[str, Any]) -> None:
        params = dict(params)
        if "WRAPS" not in params:
            raise ImproperlyConfigured("CheckedCache needs WRAPS, the dotted path of the backend that holds the data.")
        self._alias = params.pop("DATABASE", DEFAULT_DB_ALIAS)
        if not is_guarded(connections[self._alias]) and any(map(is_guarded, connections.all())):
            raise ImproperlyConfigured(
                f"CheckedCache's DATABASE, {self._alias!r}, is not one that is sent the context."
            )
        self._inner: BaseCache = import_string(params.pop("WRAPS"))(location, params)
        super().__init__(params)

    def _check(self, key: object) -> None:
        # Hexadecimal reads the same under every SQL mode and character set.
        ask_proxy(self._alias, f"CHECK CACHE READ x'{str(key).encode().hex()}'")

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        self._check(key)
        return self._inner.get(key, default, version)

    def get_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        keys = list(keys)
        for key in keys:
            self._check(key)
        return self._inner.get_many(keys, version)

    def has_key(self, key: Any, version: int | None = None) -> bool:
        self._check(key)
        return self._inner.has_key(key, version)

    def incr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        self._check(key)
        return self._inner.incr(key, delta, version)

    async def aincr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        return await sync_to_async(self.incr)(key, delta, version)  # BaseCache's own is not atomic

    def add(self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        return self._inner.add(key, value, timeout, version)

    def set(self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> None:
        self._inner.set(key, value, timeout, version)

    def set_many(self, data: dict[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> list[Any]:
        return self._inner.set_many(data, timeout, version)

    def touch(self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        return self._inner.touch(key, timeout, version)

    def delete(self, key: Any, version: int | None = None) -> bool:
        return self._inner.delete(key, version)

    def delete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        self._inner.delete_many(keys, version)

    def clear(self) -> None:
        self._inner.clear()

    def close(self, **kwargs: Any) -> None:
        self._inner.close(**kwargs)
