"""HTML built so that a plain string is always escaped."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape

from halo.results.wording import printable

VOID_TAGS = ("img", "meta")


@dataclass(frozen=True)
class Html:
    """Text that is already markup."""

    source: str = ""


Content = Html | str


def join(parts: Iterable[Content]) -> Html:
    return Html(
        "".join(
            part.source if isinstance(part, Html) else escape(printable(part)) for part in parts
        )
    )


def tag(name: str, /, *children: Content, css: str = "", **attributes: str) -> Html:
    named = {"class": css, **attributes}
    start = "".join(f' {key}="{join([value]).source}"' for key, value in named.items() if value)
    end = "" if name in VOID_TAGS else f"{join(children).source}</{name}>"
    return Html(f"<{name}{start}>{end}")


def table(
    header: Sequence[str], rows: Iterable[Sequence[Content]], text_columns: Collection[int] = (0,)
) -> Html:
    """Columns hold numbers unless listed. One with nothing in it is left out."""
    body = list(rows)
    used = [number for number in range(len(header)) if any(row[number] for row in body)]

    def line(cell: str, row: Sequence[Content]) -> Html:
        return tag("tr", *(tag(cell, row[n], css="number" * (n not in text_columns)) for n in used))

    head = tag("thead", line("th", header))
    lines = tag("tbody", *(line("td", row) for row in body))
    return tag("div", tag("table", head, lines), css="scroll") if body else Html()


def facts(named: Mapping[str, Content]) -> Html:
    """Those with no value are left out."""
    pairs = (join([tag("dt", name), tag("dd", value)]) for name, value in named.items() if value)
    return tag("dl", *pairs)


def bullets(lines: Iterable[Content], css: str = "") -> Html:
    items = [tag("li", line) for line in lines]
    return tag("ul", *items, css=css) if items else Html()


def note(text: str) -> Html:
    return tag("p", text, css="note")


def folded(title: str, *children: Content) -> Html:
    """Bulk that opens on a click and stays off paper."""
    return tag("details", tag("summary", title), *children)
