import matplotlib
import pytest
from support import load

matplotlib.use("agg")


@pytest.fixture
def rows():
    return load("rows")


@pytest.fixture
def counts():
    return load("counts")


@pytest.fixture
def visits():
    return load("visits")
