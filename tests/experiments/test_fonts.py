"""Labels in other scripts get a font that has them, or a warning."""

import io
import warnings
from pathlib import Path

import matplotlib as mpl
import pytest
from fontTools.ttLib import TTFont
from matplotlib import font_manager
from matplotlib.figure import Figure

from randjax.experiments.presentation import figures, style

LABEL = "a 方法"


@pytest.fixture(autouse=True)
def _only_matplotlibs_fonts(monkeypatch):
    fonts = font_manager.fontManager.ttflist
    own = [font for font in fonts if Path(font.fname).is_relative_to(mpl.get_data_path())]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)


def labelled():
    figure = Figure(figsize=(1, 1))
    figure.text(0, 0, LABEL, **style.literal(LABEL))
    return figure


@pytest.mark.parametrize("kind", ["png", "pdf"])
def test_boxes_come_with_one_warning(kind):
    with pytest.warns(RuntimeWarning, match="No font .* '方法'") as caught:
        figures.save(labelled(), io.BytesIO(), kind)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_an_svg_leaves_the_fonts_to_its_reader():
    figures.save(labelled(), file := io.BytesIO(), "svg")
    assert LABEL in file.getvalue().decode()


def test_any_installed_font_that_has_the_characters_is_used(tmp_path):
    with TTFont(Path(mpl.get_data_path(), "fonts/ttf/cmr10.ttf")) as font:
        for table in font["cmap"].tables:
            if table.isUnicode():
                table.cmap |= {ord(letter): table.cmap[ord("x")] for letter in "方法"}
        for name in font["name"].names:
            name.string = "Unheard"
        font.save(tmp_path / "unheard.ttf")
    font_manager.fontManager.addfont(tmp_path / "unheard.ttf")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        labelled().savefig(io.BytesIO(), format="png")  # Matplotlib warns of a missing glyph.
        figures.save(labelled(), io.BytesIO(), "png")
