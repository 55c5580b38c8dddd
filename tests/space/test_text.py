import pytest

from ldiv_polars.errors import InputError
from ldiv_polars.space.text import decode

TEXT = "town;count\nZürich;1\nCafé;2\n"


@pytest.mark.parametrize("codec", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_unicode_is_recognised_with_or_without_a_mark(codec, mark):
    assert decode((mark + TEXT).encode(codec), "towns.csv") == TEXT


def test_utf16_without_a_mark_in_another_script():
    text = "都市,人数\n東京,1\n大阪,2\n"
    assert decode(text.encode("utf-16-le"), "towns.csv") == text


def test_a_code_page_is_asked_for_and_then_used():
    with pytest.raises(InputError, match=r"towns\.csv is not UTF-8.*line 2.*encoding="):
        decode(TEXT.encode("cp1252"), "towns.csv")
    assert decode(TEXT.encode("cp1252"), "towns.csv", "Windows-1252") == TEXT


def test_a_mark_wins_over_the_option():
    assert decode(TEXT.encode("utf-8-sig"), "towns.csv", "cp1252") == TEXT


@pytest.mark.parametrize("encoding", ["klingon", "base64"])
def test_unknown_encoding(encoding):
    with pytest.raises(InputError, match="Unknown encoding"):
        decode(b"a", "towns.csv", encoding)


def test_binary_data_is_refused():
    with pytest.raises(InputError, match="not a text file"):
        decode(b"ab\0\0cd\0\0ef", "towns.csv")
