"""The docs' figures, in one style."""

from contextlib import contextmanager
from pathlib import Path

from cycler import cycler
from matplotlib import rc_context
from matplotlib.figure import Figure

IMAGES = Path(__file__).parents[1] / "docs" / "images"
#: Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
STYLE = {"axes.prop_cycle": cycler(color=COLORS), "axes.spines.top": False, "axes.spines.right": False, "font.size": 9}


@contextmanager
def figure(name, panels):
    """Yields a row of axes, then saves them under one legend, that of the first."""
    with rc_context(STYLE):
        canvas = Figure(figsize=(10.5, 3.8), dpi=100, layout="constrained")
        axes = canvas.subplots(1, panels, squeeze=False)[0]
        yield axes
        canvas.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
        IMAGES.mkdir(exist_ok=True)
        canvas.savefig(IMAGES / f"{name}.png")
