"""Fonts for names in scripts that matplotlib's own font lacks."""

import warnings
from contextlib import suppress
from functools import cache

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from ..errors import warn

_MISSING_GLYPH = r"Glyph \d+ .* missing from|Matplotlib currently does not support \w+ natively"


def provide_for(text: str) -> None:
    """Add installed fonts that have the text's letters to matplotlib's fallbacks, or else say once that none does."""
    if text.isascii():
        return
    families = list(mpl.rcParams["font.family"])
    missing = {ord(letter) for letter in text if letter.isprintable()}
    for family in families:
        missing -= _letters(font_manager.findfont(font_manager.FontProperties(family=[family])))
    added = []
    for font in font_manager.fontManager.ttflist if missing else ():
        # The Last Resort font has a box for every letter, and TeX's fonts have other shapes than their codes say.
        usable = font.style == "normal" and font.weight == 400 and not font.name.startswith(("Last Resort", "cm"))
        if usable and missing and missing & _letters(font.fname):
            missing -= _letters(font.fname)
            added.append(font.name)
    if added:
        _fall_back_on(families, added)
    if missing and not any(getattr(entry[1], "pattern", None) == _MISSING_GLYPH for entry in warnings.filters):
        warn(
            f"No installed font has all the letters of {text!r}, so figures show boxes in such names. Install a font "
            "for that script, such as one of the Noto family, and delete matplotlib's font cache.",
            "font",
        )
        warnings.filterwarnings("ignore", _MISSING_GLYPH)


def _fall_back_on(families: list[str], added: list[str]) -> None:
    from matplotlib._pylab_helpers import Gcf

    mpl.rcParams["font.family"] = [*families, *added]
    # A label takes its fonts when it is made, and those of the figure being drawn are made already.
    for manager in Gcf.get_all_fig_managers():
        for label in manager.canvas.figure.findobj(Text):
            if label.get_fontfamily() == families:
                label.set_fontfamily([*families, *added])


@cache
def _letters(path: str) -> frozenset[int]:
    with suppress(OSError, RuntimeError):
        return frozenset(FT2Font(path).get_charmap())
    return frozenset()
