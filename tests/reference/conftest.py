"""A server on which a history can prepare transactions."""

from collections.abc import Iterator

import pytest

from harness import Cluster
from reference.runner import SETTINGS


@pytest.fixture(scope="module")
def two_phase() -> Iterator[Cluster]:
    with Cluster(settings=SETTINGS) as cluster:
        yield cluster
