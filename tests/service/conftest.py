import pytest

from tests.cli.conftest import command
from tests.service.toy import Watch, write_toy

__all__ = ["command"]


@pytest.fixture
def toy(tmp_path):
    return write_toy(tmp_path / "my study")


@pytest.fixture
def watch(tmp_path):
    return Watch(tmp_path / "watch").reset()
