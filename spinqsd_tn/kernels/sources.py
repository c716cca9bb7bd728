"""The version of the kernels' source, which names their cache."""

import hashlib
from pathlib import Path


def on_disk() -> str | None:
    """None if it cannot be read."""
    try:
        sources = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
    except OSError:
        return None
    return hashlib.sha256(b"".join(sources)).hexdigest() if sources else None


AT_IMPORT = on_disk()
