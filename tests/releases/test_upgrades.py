"""Every release upgrades to this checkout, in place and from its dumps."""

from collections.abc import Iterator

import pytest

from operations.aftermath import assert_carries_on
from releases.trees import CHECKOUT, RELEASED, export
from releases.upgrade import FORMATS, Upgrade, upgrade

pytestmark = [pytest.mark.newest_only, pytest.mark.timeout(1800)]


@pytest.fixture(scope="module", params=RELEASED, ids=lambda revision: revision[:7])
def release(request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Upgrade]:
    tree = export(CHECKOUT, request.param, tmp_path_factory.mktemp("release") / "tree")
    with upgrade(tree, CHECKOUT) as prepared:
        yield prepared


def test_an_update_keeps_every_answer_and_equals_a_fresh_install(release: Upgrade) -> None:
    with release.run() as db:
        assert release.faults(db) == []
        assert_carries_on(db, release.world)


@pytest.mark.parametrize("file_format", FORMATS)
def test_a_dump_restores_whole(release: Upgrade, file_format: str) -> None:
    with release.restore(file_format) as db:
        assert release.faults(db) == []
        assert_carries_on(db, release.world)
