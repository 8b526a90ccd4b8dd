"""Throw-away PostgreSQL servers, for the tests, the demo and the benchmarks."""

from throwaway.installation import Installation
from throwaway.process import HOST, ServerError, free_port, wait_until
from throwaway.server import SUPERUSER, Server, Settings

__all__ = [
    "HOST",
    "SUPERUSER",
    "Installation",
    "Server",
    "ServerError",
    "Settings",
    "free_port",
    "wait_until",
]
