import pytest

from host_tools.errors import InputError
from host_tools.text import read_text

TEXT = 'name = "Müller µV"\nrate = 250\n'


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_reads_the_same_however_it_was_saved(tmp_path, encoding, line_end):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


def test_a_code_page_does_not_spoil_the_utf8_before_it(tmp_path):
    (tmp_path / "a").write_bytes("ü\n".encode() * 100_000 + b"\xb5V\n")
    assert read_text(tmp_path / "a").endswith("ü\nµV\n")


def test_what_is_not_text_is_refused(tmp_path):
    (tmp_path / "a").write_bytes(b"PK\x03\x04\x14\0\0\0\x08\0" + bytes(range(256)))
    with pytest.raises(InputError, match="not a text file"):
        read_text(tmp_path / "a")
    with pytest.raises(InputError, match="cannot read"):
        read_text(tmp_path / "absent")
