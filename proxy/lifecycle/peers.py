"""How the processes of one `--workers` group call each other: msgpack over Unix sockets in a private folder."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from blockaid.query.logic import codec

# Entering one yields its answer. It is left when the caller is done or has died, so nothing stays held for good.
Service = Callable[..., AbstractAsyncContextManager[Any]]
_PATIENCE = 120  # seconds, which allow for a reload


@dataclass(frozen=True)
class Group:
    size: int = 1
    index: int = 0  # of this process
    folder: Path | None = None

    def socket(self, index: int) -> str:
        assert self.folder is not None
        return str(self.folder / str(index))


async def _receive(reader: asyncio.StreamReader) -> Any:
    return codec.unpack(await reader.readexactly(int.from_bytes(await reader.readexactly(4))))


def _send(writer: asyncio.StreamWriter, message: object) -> None:
    data = codec.pack(message)
    writer.write(len(data).to_bytes(4) + data)


class Peers:
    def __init__(self, group: Group, services: Mapping[str, Service]) -> None:
        self._group, self._services = group, services

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        if self._group.size == 1:
            yield
            return
        with contextlib.closing(await asyncio.start_unix_server(self._answer, self._group.socket(self._group.index))):
            yield

    @contextlib.asynccontextmanager
    async def entered(self, service: str, *arguments: object) -> AsyncIterator[dict[int, Any]]:
        """Enter a service in every process that is running, this one included, and yield their answers."""
        answers = {}
        async with contextlib.AsyncExitStack() as stack:
            for index in range(self._group.size):
                if index == self._group.index:
                    answers[index] = await stack.enter_async_context(self._services[service](*arguments))
                else:
                    with contextlib.suppress(ConnectionError, FileNotFoundError, asyncio.IncompleteReadError):
                        answers[index] = await stack.enter_async_context(self._remote(index, (service, *arguments)))
            yield answers

    async def ask(self, service: str, *arguments: object) -> dict[int, Any]:
        async with self.entered(service, *arguments) as answers:
            return answers

    @contextlib.asynccontextmanager
    async def _remote(self, index: int, call: tuple[object, ...]) -> AsyncIterator[Any]:
        reader, writer = await asyncio.open_unix_connection(self._group.socket(index))
        with contextlib.closing(writer):
            _send(writer, call)
            yield await asyncio.wait_for(_receive(reader), _PATIENCE)
            with contextlib.suppress(ConnectionError, RuntimeError):  # it has died since
                writer.write_eof()
                await asyncio.wait_for(reader.read(), _PATIENCE)

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(ConnectionError, asyncio.IncompleteReadError):
            service, *arguments = await _receive(reader)
            async with self._services[service](*arguments) as answer:
                _send(writer, answer)
                await reader.read()
