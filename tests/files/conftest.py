import pytest

from rdr_stream.formats.files.sheets import sheet, text


@pytest.fixture
def small_blocks(monkeypatch):
    """Return a function that has even a short file read by Arrow, so many characters at a time."""

    def use(size):
        monkeypatch.setattr(text, "STRETCH", size)
        monkeypatch.setattr(text, "SHORT", 0)
        monkeypatch.setattr(text, "FEWEST_ROWS", 0)
        monkeypatch.setattr(sheet, "BLOCK_CELLS", size // 8)
        monkeypatch.setattr(sheet, "FEWEST_ROWS", 1)

    return use
