import pytest

import gridsleuth


@pytest.fixture
def read(tmp_path):
    """Read a network from text or bytes, in a file whose name says nothing of its format."""

    def read(content):
        path = tmp_path / "model"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return gridsleuth.read_network(path)

    return read
