"""Where the examples are."""

from pathlib import Path

CHECKOUT = Path(__file__).parents[2]
EXAMPLES = CHECKOUT / "docs" / "examples"


def recipe(name):
    return (EXAMPLES / "recipes" / name).read_text()
