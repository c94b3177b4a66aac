import pytest

from latentneuro import InputError
from latentneuro._support.config import call_with, read_toml

TEXT = '# In µV\nname = "é"\nband = [8, 30]\n'


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_toml_as_editors_save_it(encoding, ending, tmp_path):
    (tmp_path / "a.toml").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_toml(tmp_path / "a.toml") == {"name": "é", "band": [8, 30]}


def test_a_legacy_code_page_is_harmless_in_a_comment(tmp_path):
    (tmp_path / "a.toml").write_bytes(TEXT.replace("é", "e").encode("cp1252"))
    assert read_toml(tmp_path / "a.toml")["name"] == "e"


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "Cannot open"), (TEXT.encode("cp1252"), "UTF-8"), (b"\na = b", "line 2"), ("a = “b”".encode(), "curly")],
)
def test_an_unusable_file_names_its_cause(content, message, tmp_path):
    if content is not None:
        (tmp_path / "a.toml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_toml(tmp_path / "a.toml")


def test_call_with_checks_the_keys_first():
    def model(n_states, *, noise="shared"):
        return n_states, noise

    assert call_with(model, {"n_states": 2}, "a.toml") == (2, "shared")
    with pytest.raises(InputError, match=r"a\.toml has an unknown setting 'nstates'\. Did you mean 'n_states'"):
        call_with(model, {"nstates": 2}, "a.toml")
    with pytest.raises(InputError, match="needs a value for 'n_states'"):
        call_with(model, {}, "a.toml")
