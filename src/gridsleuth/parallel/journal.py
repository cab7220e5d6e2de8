"""Finished tasks on disk, a file for each, so that an interrupted run need not repeat them."""

import os
import re
import time
from contextlib import suppress
from pathlib import Path

from gridsleuth.formats.writing import atomic_path
from gridsleuth.model.errors import InputError, warn
from gridsleuth.parallel.tasks import Outcome

KEPT_DAYS = 30
_OWN_FILE = re.compile(r"[0-9a-f]{32}\.task")


def usual_folder() -> Path | None:
    personal = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    try:
        return Path(personal).expanduser() / "gridsleuth" / "unfinished"
    except RuntimeError:  # an account with no home
        return None


class Journal:
    """A file is named by the digest of all that decides its result, so a changed input finds nothing."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._used, self._writable = folder, set[Path](), True

    def _path(self, key: str) -> Path:
        self._used.add(path := self.folder / f"{key}.task")
        return path

    def read(self, key: str, name: str) -> Outcome | None:
        try:
            return Outcome.of(name, self._path(key).read_bytes(), resumed=True)
        except (OSError, ValueError, TypeError):
            return None

    def write(self, key: str, reply: bytes) -> None:
        if not self._writable:
            return
        try:
            self.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            with atomic_path(self._path(key)) as draft:
                draft.write_bytes(reply)
        except (OSError, InputError):
            self._writable = False
            warn(f"{self.folder}: cannot write here, so this run could not resume if it were interrupted")

    def clear(self) -> None:
        """Remove this run's files, and those of runs that were abandoned long ago."""
        with suppress(OSError):
            for path in list(self.folder.iterdir()):
                if _OWN_FILE.fullmatch(path.name) and (
                    path in self._used or time.time() - path.stat().st_mtime > KEPT_DAYS * 86400
                ):
                    path.unlink(missing_ok=True)
