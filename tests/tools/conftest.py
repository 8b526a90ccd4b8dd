"""These tests run under `make test-all`, which installs the tools."""

import os

import pytest

from clients.examples import CHECKOUT, PYTHON_PACKAGE, add_node_package, attempt, node_project

if "CC_TOOLS_PYTHON" not in os.environ:
    collect_ignore_glob = ["*"]

NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "HAYSTACK_TELEMETRY_ENABLED": "False",
    "MASTRA_TELEMETRY_DISABLED": "1",
    "MEM0_TELEMETRY": "False",
}


@pytest.fixture
def python(tmp_path):
    """Runs the tools' Python in this folder."""

    def run(*arguments, **environment):
        environment |= NO_TELEMETRY | {"PYTHONPATH": PYTHON_PACKAGE, "HOME": tmp_path}
        return attempt(os.environ["CC_TOOLS_PYTHON"], *arguments, cwd=CHECKOUT / "tests/tools", **environment)

    return run


@pytest.fixture
def node():
    """Runs the project's own Node, since Mastra needs a later one than distributions have."""
    with node_project(CHECKOUT / "tests/tools/node", "node-tools") as project:
        add_node_package(project)
        (program,) = project.glob("node_modules/node-linux-*/bin/node")
        yield lambda *arguments, **environment: attempt(
            program, *arguments, cwd=project, **environment, **NO_TELEMETRY
        )
