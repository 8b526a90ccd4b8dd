"""The benchmark's contenders return the same rows, and it notices when one does not."""

from collections.abc import Iterator
from pathlib import Path

import pytest

from bench import chart, report
from bench.databases import Site
from bench.sections import SECTIONS
from bench.tables import INHERITED
from bench.timing import Disagreement
from bench.world import Size
from harness import Server

pytestmark = pytest.mark.newest_only

TINY = Size("tiny", 400, 200, 100, 120, 10, 800, 16, 1, 0.01, 0.02)


@pytest.fixture(scope="module")
def site() -> Iterator[Site]:
    with Server.create(settings={"fsync": False}) as server:
        yield Site(server, TINY)


def test_the_contenders_agree_and_every_target_is_published(site: Site, tmp_path: Path) -> None:
    sections = {
        name: SECTIONS[name](site) for name in ("scan", "bindings", "key", "nearest", "keyword", "first")
    }
    chart.draw(sections["scan"], sections["nearest"], tmp_path / report.CHART)
    texts = {name: report.section_text(section) for name, section in sections.items()}
    page = report.page(site, texts, has_chart=True)

    assert all(section.targets for section in sections.values())
    assert page.count("| met ") + page.count("**MISSED**") == sum(len(s.targets) for s in sections.values())
    assert report.published(page) == texts
    assert "<svg" in (tmp_path / report.CHART).read_text()


def test_a_contender_that_loses_rows_ends_the_run(site: Site) -> None:
    with site.open(INHERITED) as place:
        place.admin.execute("DELETE FROM rules.grants WHERE user_id = %s", [place.world.readers[0.001]])
        with pytest.raises(Disagreement, match="Flat"):
            SECTIONS["scan"](site)
        place.admin.execute(f"COMMENT ON DATABASE {place.name} IS NULL")
