"""`halo examples` and `halo init`"""

from pathlib import Path
from typing import Annotated

import typer

from halo.cli.options import OverwriteOption


def examples() -> None:
    """List the bundled examples."""
    from halo.examples import examples

    titles = examples()
    width = max(map(len, titles))
    for name, title in titles.items():
        print(f"{name:<{width}}  {title}")


def init(
    example: Annotated[str, typer.Argument(help="A name from `halo examples`.")],
    file: Annotated[Path | None, typer.Argument(help="By default, EXAMPLE.toml.")] = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Write a commented project file to start from."""
    from drivers.errors import InputError, suggestion
    from drivers.files.write import write_atomic
    from halo.examples import example_names, example_path

    if example not in example_names():
        raise InputError(f"there is no example {example!r}: {suggestion(example, example_names())}")
    file = file or Path(f"{example}.toml")
    if file.exists() and not overwrite:
        raise InputError(f"{file} exists: choose another name, or add --overwrite")
    write_atomic(file, example_path(example).read_bytes())
    print(f"Wrote {file}. Edit it, then run: halo optimize {file}")


def register(app: typer.Typer) -> None:
    app.command()(examples)
    app.command()(init)
