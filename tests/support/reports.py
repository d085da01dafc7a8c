"""Cases for the report's tests, and a reader of its page."""

from html.parser import HTMLParser
from pathlib import Path

import numpy as np

from support.flows import EXAMPLES

GINZBURG_LANDAU = EXAMPLES / "ginzburg-landau.toml"
MATRICES = EXAMPLES / "matrices.toml"

#: Markup, a template, and mathematics that would not parse.
TITLE = (
    '</title><script>document.title = "ran"</script><img src=x onerror=alert(1)> '
    "{{ 7 * 7 }} $\\oops{$ a_{b} & 渦"
)
WALL = "<b>$\\floor$</b>"


def channel_case(folder, **design):
    """A coarse channel on a mesh file, with awkward names."""
    import meshio
    import tomli_w

    from support.flows import rectangle

    mesh = rectangle(nx=7, ny=4, length=3.0)
    points = np.pad(mesh.points, ((0, 0), (0, 1)))
    meshio.write(folder / "channel.vtu", meshio.Mesh(points, {"triangle": mesh.cells}))
    inflow = {"type": "inflow", "velocity": [1, 0], "profile": "parabolic"}
    boundaries = {
        "inlet": inflow | {"box": [-0.01, 0.01, -1, 2]},
        WALL: {"type": "wall", "box": [-1, 4, -0.01, 0.01]},
        "top": {"type": "wall", "box": [-1, 4, 0.99, 1.01]},
        "outlet": {"type": "outflow", "box": [2.99, 3.01, -1, 2]},
    }
    case = {
        "title": TITLE,
        "model": {"kind": "flow", "mesh": "channel.vtu", "reynolds": 30, "boundaries": boundaries},
        "sensors": [{"at": [2.0, 0.4]}],
        "actuators": [{"at": [0.8, 0.6], "components": ["v"], "width": 0.15}],
        "design": {"sensor_noise": 0.1, "control_penalty": 0.1, **design},
    }
    (folder / "channel.toml").write_text(tomli_w.dumps(case), encoding="utf-8")
    return folder / "channel.toml"


def assert_nothing_is_cut_off(result, only=None):
    """Every figure, or those named, lies within its page."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from h2flow.report._page import Plot
    from h2flow.report._redraw import SECTIONS
    from h2flow.report._style import styled

    sections = [section(result) for section in SECTIONS]
    plots = [block for s in sections if s for block in s.blocks if isinstance(block, Plot)]
    assert [plot.name for plot in plots] == Page(result.folder).figures
    for plot in (plot for plot in plots if only is None or plot.name in only):
        with styled():
            figure = plot.draw()
            FigureCanvasAgg(figure).draw()
            box = figure.get_tightbbox()
        width, height = figure.get_size_inches()
        assert min(box.x0, box.y0, width - box.x1, height - box.y1) > -0.01, plot.name


class Page(HTMLParser):
    """The elements of a folder's report.html, and the text of each."""

    def __init__(self, folder):
        super().__init__()
        self.elements, self._open = [], []
        self.feed(Path(folder, "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.elements.append({"tag": tag, "text": "", **dict(attrs)})
        if tag not in ("meta", "link", "img"):
            self._open.append(self.elements[-1])

    def handle_endtag(self, tag):
        assert self._open.pop()["tag"] == tag

    def handle_data(self, data):
        for element in self._open:
            element["text"] += data

    def all(self, tag):
        return [element for element in self.elements if element["tag"] == tag]

    def texts(self, tag):
        return [element["text"] for element in self.all(tag)]

    @property
    def text(self):
        return self.texts("main")[0]

    @property
    def verdict(self):
        """The first paragraph under the first heading."""
        return self.all("p")[1]

    @property
    def figures(self):
        return [element["id"] for element in self.all("figure") if "id" in element]
