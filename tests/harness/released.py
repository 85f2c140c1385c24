"""What release 0.1.0 left behind. tests/fixtures/README.md describes the archives."""

import tarfile

from . import FIXTURES


def unpack(kind, folder):
    with tarfile.open(FIXTURES / f"{kind}-0.1.0.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
