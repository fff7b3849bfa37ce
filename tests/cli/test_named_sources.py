import pytest

from nur_async.cli.named_sources import numbered, parse_sources


@pytest.mark.parametrize(
    ("text", "name", "source"),
    [
        ("door=sim://?tags=3", "door", "sim://?tags=3"),
        ("Tür 1=tcp://127.0.0.1", "Tür 1", "tcp://127.0.0.1"),
        ("sim://?tags=3", "reader-1", "sim://?tags=3"),
        ("COM3?baud=9600", "reader-1", "COM3?baud=9600"),
        ("/dev/ttyUSB0?baud=9600", "reader-1", "/dev/ttyUSB0?baud=9600"),
    ],
)
def test_only_text_before_a_url_is_a_name(text, name, source):
    assert parse_sources([text], numbered) == {name: source}


def test_a_file_that_exists_is_taken_whole(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "power=20.jsonl").touch()
    assert parse_sources(["power=20.jsonl"], numbered) == {"reader-1": "power=20.jsonl"}


def test_a_given_name_may_not_repeat_a_default_one():
    with pytest.raises(ValueError, match="two sources are named reader-2"):
        parse_sources(["reader-2=sim://", "sim://"], numbered)
