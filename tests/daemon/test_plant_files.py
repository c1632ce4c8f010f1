"""Finding the plant files, and reloading them."""

import pytest

from rdr_stream.daemon.plant_files import PlantFiles
from rdr_stream.errors import InputError
from tests.support.site import HEADER


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "site [1]"
    (folder / "more").mkdir(parents=True)
    (folder / "settings.toml").touch()
    for name in ("a", "b", "more/c"):
        (folder / f"{name}.toml").write_text(HEADER.format(name=name[-1]))
    return folder


def files(folder, *patterns):
    return PlantFiles(patterns, folder / "settings.toml")


def names(plants):
    return "".join(plant.name for plant in plants)


@pytest.mark.parametrize(
    ("patterns", "found"),
    [(["*.toml"], "ab"), (["**/*.toml"], "abc"), (["more"], "c"), (["b.toml", "."], "ba")],
)
def test_files_folders_and_patterns(folder, patterns, found):
    assert names(files(folder, *patterns).plants) == found


def test_mistakes_at_the_start(folder):
    with pytest.raises(InputError, match="matches no file"):
        files(folder, "*.tml")
    with pytest.raises(InputError, match=r"z\.toml: cannot be read"):
        files(folder, "z.toml")
    (folder / "copy.toml").write_text(HEADER.format(name="a"))
    with pytest.raises(InputError, match=r'"a" is also the name in .*a\.toml'):
        files(folder, "*.toml")


def test_a_reload_takes_the_good_edits_and_keeps_the_old_model_for_a_bad_one(folder, caplog):
    loaded = files(folder, "**/*.toml")
    a, _, c = loaded.plants
    (folder / "a.toml").write_text(HEADER.format(name="a").replace("sigma = 2.0", "sigm = 2.0"))
    (folder / "b.toml").write_text(HEADER.format(name="b").replace("sigma = 2.0", "sigma = 3.0"))
    (folder / "0-copy.toml").write_text(HEADER.format(name="c"))
    plants, is_whole = loaded.reload()
    assert (names(plants), is_whole) == ("abc", False)
    assert (plants[0], plants[1].sensors[0].sigma, plants[2]) == (a, 3.0, c)
    assert 'sensors.F1.sigm: unknown key; did you mean "sigma"?' in caplog.text
    assert '"c" is also the name' in caplog.text


def test_plants_come_and_go_but_an_empty_folder_removes_none(folder):
    loaded = files(folder, "*.toml")
    (folder / "a.toml").rename(folder / "z.toml")
    (folder / "b.toml").write_text(HEADER.format(name="d"))
    plants, is_whole = loaded.reload()
    assert (names(plants), is_whole) == ("da", True)
    for name in "bz":
        (folder / f"{name}.toml").unlink()
    assert loaded.reload() == (plants, False)
