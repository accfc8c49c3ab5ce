"""Files that only a reader of the row that names them can find."""

from __future__ import annotations

import posixpath
import secrets
from typing import NoReturn

from django.core.files.storage import FileSystemStorage, Storage
from django.utils.deconstruct import deconstructible


class UnguessableNames(Storage):
    """Mix into any storage, ahead of it. Each file gets a folder of its own, named by 128 random bits."""

    def get_available_name(self, name: str, max_length: int | None = None) -> str:
        folder, base = posixpath.split(str(name).replace("\\", "/"))
        # To fit max_length Django shortens the base name, never a folder, so the secret stays whole.
        return super().get_available_name(posixpath.join(folder, secrets.token_hex(16), base), max_length)

    def listdir(self, path: str) -> NoReturn:
        raise PermissionError("Listing this storage would reveal its file names.")


@deconstructible(path="blockaid_django.storage.UnguessableFileSystemStorage")
class UnguessableFileSystemStorage(UnguessableNames, FileSystemStorage):
    pass
