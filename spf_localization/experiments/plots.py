"""The figures' shared labels, colours and layout. No pyplot, so no display is needed."""

from typing import Any, NamedTuple

from matplotlib.figure import Figure

from spf_localization.experiments.results import METHOD_NAMES

# Okabe and Ito's palette, which survives colour blindness.
_COLOURS = {"spf": "#0072b2", "svn": "#009e73", "svgd": "#e69f00", "pf": "#d55e00"}


class FilterSpec(NamedTuple):
    """A method and its number of particles."""

    method: str
    particles: int = 50

    @property
    def label(self) -> str:
        """Its name in legends."""
        return f"{METHOD_NAMES[self.method]} {self.particles:,}"

    @property
    def columns(self) -> dict[str, Any]:
        """The first cells of its row in a table."""
        return {"method": METHOD_NAMES[self.method], "particles": self.particles}

    @property
    def style(self) -> dict[str, Any]:
        """Keywords for `plot`. SPF is drawn on top."""
        colour = _COLOURS[self.method] if self.particles <= 50 else "#cc79a7"
        return {"label": self.label, "color": colour, "zorder": 3 if self.method == "spf" else 2}


def panels(rows: int, columns: int, height_in: float = 3.2) -> tuple[Figure, list[Any]]:
    """A figure and its axes, row by row."""
    figure = Figure(figsize=(10, height_in * rows), constrained_layout=True)
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in axes:
        panel.grid(alpha=0.25)
    return figure, axes
