"""What tests import. tests/README.md describes it."""

from harness.client import Client, Message, fails
from harness.cluster import Cluster
from harness.database import Database
from throwaway import Installation, Server, wait_until

__all__ = ["Client", "Cluster", "Database", "Installation", "Message", "Server", "fails", "wait_until"]
