from collections.abc import Iterator

import pytest

from harness import Cluster
from hidden.worlds import HIDDEN, World, make


@pytest.fixture(scope="module")
def worlds() -> Iterator[list[World]]:
    with Cluster(settings={"autovacuum": False}) as cluster:
        yield [make(cluster, hidden) for hidden in HIDDEN]
