"""The mutations still fit the source and the tests. `python -m mutations` runs them."""

import re

import pytest

from mutations.mutation import CHECKOUT, areas

pytestmark = pytest.mark.newest_only


@pytest.mark.parametrize("area", areas())
def test_each_rule_to_be_broken_is_still_in_the_source(area: str) -> None:
    for mutation in areas()[area]:
        source = (CHECKOUT / mutation.path).read_text()
        assert mutation.applied_to(source) != source, mutation.rule


def test_each_test_that_is_to_catch_one_exists() -> None:
    named = {test for listed in areas().values() for mutation in listed for test in mutation.caught_by}

    def exists(test: str) -> bool:
        path, *names = test.partition("[")[0].split("::")
        source = (CHECKOUT / path).read_text()
        return all(re.search(rf"(def|class) {name}\b", source) for name in names)

    assert [test for test in sorted(named) if not exists(test)] == []
