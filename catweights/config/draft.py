"""The text of a config in the making."""

import json
from collections.abc import Sequence
from pathlib import Path


class Draft:
    """Lines of TOML, with the values that have been set in the current section."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._invented: list[str] = []
        self.values: dict[str, object] = {}
        self._lines = [
            "# Written by `catweights init`. Check every line marked GUESS.",
            "# Paths start from this file's folder.",
        ]

    def start(self, section: str) -> None:
        """Begin a section."""
        self._list_placeholders()
        self._lines += ["", f"[{section}]"]
        self.values = {}

    def set(self, key: str, value: object, guess: str = "", note: str = "") -> None:
        """Add a key, with the grounds for a guess or any other note."""
        self.values[key] = value
        remark = f"GUESS: {guess}" if guess else note
        self._lines.append(_line(key, value) + (f"  # {_one_line(remark)}" if remark else ""))

    def invent(self, key: str, value: object, reason: str) -> None:
        """Add a value that no file supports, so that results report it until it is changed."""
        self.set(key, value, f"a placeholder. {reason}")
        self.mark(key, value)

    def mark(self, key: str, value: object) -> None:
        """List a key as a placeholder for as long as it has this value."""
        self._invented.append(_line(key, value))

    def offer(self, key: str, value: object, note: str) -> None:
        """Add a key as a comment, for the user to decide on."""
        self._lines.append(f"# {_line(key, value)}  # {_one_line(note)}")

    def comment(self, text: str) -> None:
        """Add a line of advice."""
        self._lines.append(f"# {text}")

    def set_files(self, key: str, paths: Sequence[Path], guess: str) -> None:
        """Add one file or several, relative to the config where they lie below it."""
        names = [
            str(path.relative_to(self._folder) if path.is_relative_to(self._folder) else path)
            for path in (each.parent.resolve() / each.name for each in paths)
        ]
        self.set(key, names[0] if len(names) == 1 else names, guess)

    def text(self) -> str:
        """Return the whole config."""
        self._list_placeholders()
        return "\n".join([*self._lines, ""])

    def _list_placeholders(self) -> None:
        if self._invented:
            self._lines += [
                "# Results report each of these until its value is changed, or it is removed here.",
                _line("placeholders", self._invented),
            ]
        self._invented = []


def _line(key: str, value: object) -> str:
    return f"{key} = {json.dumps(value, ensure_ascii=False)}"


def _one_line(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)
