import pytest

from dmatorch._core.recipes import read_recipe

TEXT = "# 28 GHz ± 1%\r\ncarrier: 28e9\r\nfile: café.npy\r\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_any_editors_encoding_is_read(tmp_path, encoding):
    (path := tmp_path / "a.yaml").write_bytes(TEXT.encode(encoding))
    assert read_recipe(path) == {"carrier": 28e9, "file": "café.npy"}


def test_numbers_mean_what_they_seem_to(tmp_path):
    text = "a: [1E-3, -.5, 2., 010, 1_000, 1:30, 2026-01-02, '3', true, null]\nb: &x {c: 1}\n"
    (path := tmp_path / "a.yaml").write_text(text + "d: {<<: *x, c: 2}")
    found = read_recipe(path)
    assert found["a"] == [0.001, -0.5, 2.0, 10, 1000, "1:30", "2026-01-02", "3", True, None]
    assert found["d"] == {"c": 2}


BOMB = "a0: &a0 1\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 9}]\n" for i in range(12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a:\n  b: 1\nc: 2\na:\n  d: 3", 'line 4.*duplicate key "a"'),
        ("a:\n- {b: 1, 'b': 2}", 'duplicate key "b"'),
        ("a: 1\n---\na: 2", "line 2.*single document"),
        ("a:\n\tb: 1", "line 2"),
        ("a: !!python/object:os.getcwd []", "constructor"),
        ("just words", "key: value"),
        ("\x93NUMPY\x01\x00", "not text"),
        ("a: &a [*a]", "contains itself"),
        pytest.param(BOMB, "too many values", id="aliases"),
    ],
)
def test_mistakes_are_named_with_the_file(tmp_path, text, message):
    (path := tmp_path / "a.yaml").write_text(text)
    with pytest.raises(ValueError, match=rf"a\.yaml.*{message}"):
        read_recipe(path)
