"""Reading small text files in any encoding, and parsing the reader's command-line options."""

import argparse
import subprocess
import sys

import pytest

from daemon.files.options import ReadOptions, add_arguments
from daemon.files.text import read_text
from ies_model.errors import InputError


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_a_site_saved_on_windows(tmp_path, encoding):
    path = tmp_path / "site.toml"
    path.write_bytes('name = "Süd"\r\n# in €\r\n'.encode(encoding))
    assert read_text(path) == 'name = "Süd"\n# in €\n'


def test_a_missing_or_huge_file_is_named(tmp_path):
    path = tmp_path / "site.toml"
    with pytest.raises(InputError, match=r"site\.toml: cannot be read: No such file"):
        read_text(path)
    path.write_bytes(b" " * 10_000_001)
    with pytest.raises(InputError, match="limit of 10 MB"):
        read_text(path)


def parse(*arguments):
    parser = argparse.ArgumentParser()
    add_arguments(parser)
    return ReadOptions.from_arguments(parser.parse_args(arguments))


def test_flags_become_options():
    assert parse() == ReadOptions()
    assert parse(
        "--column", "PV=a=b", "--unit", "pv=Wh", "--counter", "PV", "--stamps", "end"
    ) == ReadOptions(columns={"pv": "a=b"}, units={"pv": "Wh"}, counters=("pv",), stamps="end")
    with pytest.raises(InputError, match="SERIES=HEADER"):
        parse("--column", "pv")
    with pytest.raises(InputError, match="twice"):
        parse("--column", "pv=a", "--column", "pv=b")


def test_help_does_not_wait_for_pandas():
    code = "import sys, daemon.files.options, daemon.files.text; sys.exit('pandas' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_another_script_is_refused_unless_it_is_only_in_comments(tmp_path):
    path = tmp_path / "site.toml"
    path.write_bytes('# цилиндр\nname = "plant"\n'.encode("cp1251"))
    assert read_text(path).endswith('name = "plant"\n')
    path.write_bytes('# plant\nname = "цилиндр"\n'.encode("cp1251"))
    with pytest.raises(InputError, match="line 2 is neither UTF-8"):
        read_text(path)
