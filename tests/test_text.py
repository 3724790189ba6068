"""Text files as people save them."""

import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tabconv_pl import TabConvError
from tabconv_pl.support.text import read_text

MARKS = {"utf-8": codecs.BOM_UTF8, "utf-16-le": codecs.BOM_UTF16_LE, "utf-16-be": codecs.BOM_UTF16_BE}


@given(st.text(st.characters(categories=["L", "N", "P", "S"]), max_size=12), st.sampled_from([None, *MARKS]))
def test_unicode_is_read_to_the_letter(tmp_path, caplog, text, marked):
    (path := tmp_path / "file").write_bytes(MARKS.get(marked, b"") + f"{text}\r\n".encode(marked or "utf-8"))
    assert (read_text(path), caplog.text) == (f"{text}\r\n", "")


@pytest.mark.parametrize("text", ["é", "0.png,Käfer\n", "k: 16  # “naïve” – 5 €\n", "ñandú;œuf;Šibenik"])
def test_a_file_from_western_windows_is_read_and_called_that(tmp_path, caplog, text):
    (path := tmp_path / "file").write_bytes(text.encode("cp1252"))
    assert read_text(path) == text
    assert "is read as windows-1252" in caplog.text


def test_any_bytes_give_text_and_no_file_an_error(tmp_path):
    (path := tmp_path / "file").write_bytes(b"0.png,a\x81\x8dz\n1.png,cat\n")
    assert read_text(path).splitlines()[1] == "1.png,cat"
    path.write_bytes(b"")
    assert read_text(path) == ""
    with pytest.raises(TabConvError, match="Cannot read"):
        read_text(tmp_path)
