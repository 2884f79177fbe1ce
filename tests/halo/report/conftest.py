from base64 import b64decode
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

from halo.project import parse_project
from halo.report import write_report

LINE = """
format = 1
title = "Eight in a line"
frequency = "10 GHz"
[array]
layout = "linear"
elements = 8
spacing = "0.5 lambda"
[channels]
phase_bits = 4
atten_bits = 3
atten_step = "1 dB"
[[beam]]
theta = 0
[goal]
cut_phi = 0
step = 3
max_sll = "-11 dB"
[search]
method = "pso"
generations = 4
population = 8
"""


class Page(HTMLParser):
    """A report as a browser would take it apart."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.rows, self.plots, self.text, self._cell = [], [], [], "", None
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, name, attributes):
        named = dict(attributes)
        self.tags.append((name, named))
        if name == "img":
            self.plots.append(b64decode(named["src"].partition(",")[2]).decode())
            ElementTree.fromstring(self.plots[-1])
        elif name == "tr":
            self.rows.append([])
        elif name in ("td", "th"):
            self._cell = ""

    def handle_endtag(self, name):
        if name in ("td", "th"):
            self.rows[-1].append(self._cell)
            self._cell = None

    def handle_data(self, data):
        if self.tags and self.tags[-1][0] != "style":
            self.text += data + "\n"
        if self._cell is not None:
            self._cell += data

    def classes(self):
        return [named.get("class") for _, named in self.tags]

    def row(self, cell):
        return next(row for row in self.rows if cell in row)


@pytest.fixture(scope="session")
def line(tmp_path_factory):
    """The project above with some keys changed."""
    base = tmp_path_factory.mktemp("line")
    return lambda values=None: parse_project(LINE, "line.toml", base, values)


@pytest.fixture(scope="session")
def page_of():
    return lambda run: Page(write_report(run))


@pytest.fixture(scope="session")
def model_run(line, tmp_path_factory):
    from halo import optimize

    return optimize(line(), out=tmp_path_factory.mktemp("model") / "model.h5")
