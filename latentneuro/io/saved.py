"""Opening anything that a `save` method wrote."""

from pkgutil import resolve_name
from typing import Any

from .._support.archive import read_archive
from .._support.files import PathLike
from ..errors import InputError

# Named, not imported, so that opening one kind does not load the libraries of the others.
_CLASSES = {
    "fit": "latentneuro.inference.result:Fit",
    "posterior": "latentneuro.inference.bayes.posterior:Posterior",
    "decoder": "latentneuro.analysis.decoding:Decoder",
    "stager": "latentneuro.analysis.staging:Stager",
}


def load(path: PathLike) -> Any:
    """Open a saved fit, decoder or stager."""
    kind, content = read_archive(path)
    if kind not in _CLASSES:
        raise InputError(f"{path} holds a {kind!r}, which ln.load does not open.")
    try:
        return resolve_name(_CLASSES[kind])._from_content(content)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged: its {kind} is incomplete ({error}).") from error
