"""A fingerprint of the kernel's sources, by which a kernel that was built from others is recognised."""

import zlib
from pathlib import Path


def fingerprint() -> int:
    folder = Path(__file__).parent
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted([*folder.glob("*.h"), *folder.glob("*.cc")])))
