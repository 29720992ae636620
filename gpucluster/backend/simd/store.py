"""Compiled kernels on disk: one file for each key, checked when it is read."""

import hashlib
import os
import sys
import uuid
import warnings
from contextlib import suppress
from pathlib import Path

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _user_cache() -> Path:
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or "~/AppData/Local")
    if sys.platform == "darwin":
        return Path("~/Library/Caches")
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")


def _folders() -> list[Path]:
    """Return the places for kernels, in order of preference."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / "gpucluster"]
    folders = [Path(__file__).parent / "__pycache__"]
    with suppress(RuntimeError):  # the user has no home
        folders.append(_user_cache().expanduser() / "gpucluster")
    return folders


def _checksum(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def _trace(event: str, path: Path) -> None:
    if os.environ.get("NUMBA_DEBUG_CACHE", "0") not in ("", "0"):
        print(f"[cache] data {event} {path}")


def fetch(key: str) -> bytes | None:
    """Return the code that was kept under `key`, unless it is missing or damaged."""
    for folder in _folders():
        path = folder / f"{key}.kernel"
        with suppress(OSError):
            content = path.read_bytes()
            checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == _checksum(key, code):
                _trace("loaded from", path)
                return code
    return None


def keep(key: str, code: bytes) -> None:
    """Write a file whole, so that processes may share a folder. Warn if there is nowhere to."""
    for folder in _folders():
        path, draft = folder / f"{key}.kernel", folder / f"{uuid.uuid4().hex}.draft"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(_checksum(key, code) + code)
            draft.replace(path)
        except OSError:
            with suppress(OSError):
                draft.unlink()
        else:
            _trace("saved to", path)
            return
    warnings.warn(
        "Compiled kernels cannot be cached, so each process compiles them again. "
        "Set NUMBA_CACHE_DIR to a directory that can be written to.",
        stacklevel=1,
    )
