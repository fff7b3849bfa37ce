"""Repeated options, and the shortcut for a command line that is only a URL."""

import pytest


def test_a_second_tag_is_refused_before_the_reader_is_touched(cli, module):
    result = cli("tag", module.url, "--tag", "AAAA", "--tag=BBBB")
    assert (result.status, result.err) == (2, "nur: --tag is given 2 times; it takes one value\n")
    assert not module.requests


def test_lists_flags_and_counts_may_be_repeated(cli):
    result = cli("inventory", "sim://", *["--select", "30", "--gs1", "-v"] * 2)
    assert result.rows and "times" not in result.err


@pytest.mark.parametrize("command", ["inventory", "setup show"])
def test_a_later_option_overrides_a_scripts_default_with_a_warning(cli, command):
    result = cli(*command.split(), "sim://", "--format", "csv", "--format", "jsonl")
    assert result.rows
    assert result.err == "nur: --format is given 2 times; only the last counts\n"


@pytest.mark.parametrize("command", ["info", "gpio", "antennas", "tag", "firmware", "setup show"])
def test_a_url_alone_has_the_same_defaults_as_one_with_an_option(cli, command):
    words = (*command.split(), "sim://?tags=1")
    assert cli(*words).rows == cli(*words, "--format", "jsonl").rows != []


@pytest.mark.parametrize("command", ["count", "kill", "setup save"])
def test_a_url_alone_is_not_enough_where_more_is_required(cli, command):
    result = cli(*command.split(), "sim://")
    assert result.status == 2 and "Missing" in result.err


def test_a_count_with_a_comma_is_not_told_to_use_a_point(cli):
    assert "write a whole number" in cli("stream", "sim://", "--count", "1,000").err
