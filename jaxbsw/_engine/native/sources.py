"""A fingerprint of an extension's sources, by which one that was built from others is recognised."""

import zlib
from pathlib import Path


def fingerprint(folder: Path) -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted([*folder.glob("*.h"), *folder.glob("*.cc")])))
