"""Where the examples are, and how to run them."""

import fcntl
import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]
EXAMPLES = CHECKOUT / "docs" / "examples"
PYTHON_PACKAGE = CHECKOUT / "clients" / "python" / "src"


def recipe(name):
    return (EXAMPLES / "recipes" / name).read_text()


def run(*command, cwd=None, **environment):
    """What a program prints, if it succeeds."""
    done = attempt(*command, cwd=cwd, **environment)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def attempt(*command, cwd=None, **environment):
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, check=False)


@contextmanager
def node_project(folder, name):
    """A copy with its packages installed, so that node_modules is not in the checkout."""
    with Path(os.environ["CC_HOME"], "locks", name).open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield Path(run(CHECKOUT / "pgrx-config" / "setup-node", folder, name).strip())


def add_node_package(project):
    """Puts this checkout's package where the project finds it."""
    package = project / "node_modules" / "chunk-clearance"
    shutil.copytree(CHECKOUT / "clients" / "node", package / "clients" / "node", dirs_exist_ok=True)
    shutil.copy(CHECKOUT / "package.json", package)
