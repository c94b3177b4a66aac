"""Terminals, fonts and limits that are narrower than a developer's."""

import io
import sys
import warnings

import matplotlib as mpl
import numpy as np
import pytest

import latentneuro as ln
from latentneuro._support.memory import memory_limit
from latentneuro.cli import main
from latentneuro.plots import style


def test_names_that_the_terminal_cannot_show_are_escaped(tmp_path, monkeypatch):
    np.savez(tmp_path / "x.npz", data=np.ones((9, 2)), channels=["θ", "b"])
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["info", str(tmp_path / "x.npz")]) == 0
    assert rb"'\u03b8', 'b'" in sys.stdout.buffer.getvalue()


# matplotlib ships a font with the first letter, though its default lacks it. No font has a letter for the others.
@pytest.mark.parametrize(("names", "expected"), [(["\u306e"], []), (["\U00018b00", "\U00018b01"], ["font"])])
def test_a_letter_gets_a_fallback_font_or_one_warning(monkeypatch, names, expected):
    own = [font for font in mpl.font_manager.fontManager.ttflist if font.fname.startswith(mpl.get_data_path())]
    monkeypatch.setattr(mpl.font_manager.fontManager, "ttflist", own)
    with mpl.rc_context(), warnings.catch_warnings(record=True, action="always") as caught:
        ax = style.axes(None)
        ax.set_title(" ".join(map(style.literal, names)))
        style.write_figure(ax, io.BytesIO(), "png")
    assert [item.category for item in caught] == [ln.FitWarning] * len(expected)
    assert [item.message.kind for item in caught] == expected


def test_the_memory_limit_follows_ulimit(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.delenv("LATENTNEURO_MEMORY_GB", raising=False)
    limits = {resource.RLIMIT_AS: 400_000_000}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits.get(kind, resource.RLIM_INFINITY),) * 2)
    assert memory_limit() == 3e8
