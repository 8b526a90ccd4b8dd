"""A change to the public interface fails here until interface.txt, and so the review, shows it."""

from harness import Cluster
from releases.interface import LISTING, listing


def test_the_interface_is_as_listed(cluster: Cluster) -> None:
    found = listing(cluster.database(extension=False))

    assert found.splitlines() == LISTING.read_text().splitlines(), (
        "If the change is meant, run: pgrx-config/run python -m releases.interface"
    )
