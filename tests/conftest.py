import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party and labelled data, which is not part of the repository."""
    folder = Path(os.environ.get("GRIDSLEUTH_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "samples").is_dir():
        pytest.skip("the shared data is absent; point GRIDSLEUTH_DATA at it")
    return folder


@pytest.fixture
def run(capsys):
    """Run the command in this process, and return its exit code, output and error output."""
    from gridsleuth.cli import main

    def run(*arguments):
        code = 0
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run
