"""Machine code in a file, with a checksum. NVRTC's process runs this without the package."""

import contextlib
import hashlib
import secrets
from pathlib import Path


def read(path: Path) -> bytes | None:
    """None if it is absent or damaged."""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if _checksum(path, content[32:]) == content[:32]:
            return content[32:]
    return None


def write(path: Path, code: bytes) -> None:
    """Whole or not at all."""
    partial = path.with_suffix(f".{secrets.token_hex(4)}")
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(_checksum(path, code) + code)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()
