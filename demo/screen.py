"""What the demo prints. Colour and pauses are for a terminal only."""

import os
import shutil
import sys
import time

from demo.text import UNPRINTABLE

BOLD, DIM, RED, GREEN, YELLOW, CYAN = 1, 2, 31, 32, 33, 36


def paint(words: str, style: int) -> str:
    plain = not sys.stdout.isatty() or os.environ.get("NO_COLOR") or os.environ.get("TERM") == "dumb"
    return words if plain else f"\033[{style}m{words}\033[0m"


def safe(words: str) -> str:
    """File names and contents may hold a terminal's control codes."""
    return UNPRINTABLE.sub("?", words)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def width() -> int:
    return max(50, min(shutil.get_terminal_size((100, 24)).columns, 110))


def fit(words: str, indent: int) -> str:
    """Cuts a line to what is left of the terminal's width."""
    room = width() - indent
    return safe(words if len(words) <= room else words[: room - 1] + "…")


def progress(words: str) -> None:
    print(f"==> {safe(words)}", file=sys.stderr)


def note(words: str) -> None:
    print(f"    note: {safe(words)}", file=sys.stderr)


def heading(words: str) -> None:
    if sys.stdout.isatty():
        time.sleep(0.7)
    print(f"\n{paint(words, BOLD)}\n")


def sql(*lines: str) -> None:
    for line in lines:
        print(f"    {paint(safe(line), CYAN)}")
    print()
