"""The bundled project files."""

import tomllib
from pathlib import Path

_FOLDER = Path(__file__).parent


def example_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def example_path(name: str) -> Path:
    return _FOLDER / f"{name}.toml"


def examples() -> dict[str, str]:
    """The name and title of each bundled example. `halo.load` takes the name."""
    return {
        name: tomllib.loads(example_path(name).read_text(encoding="utf-8"))["title"]
        for name in example_names()
    }
