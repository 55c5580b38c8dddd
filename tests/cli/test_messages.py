"""In the shell, a message names flags."""

import polars as pl
import pytest

from ldiv_polars.cli import main
from ldiv_polars.cli.messages import in_flags


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ("outliers='suppress' drops them.", "--outliers suppress drops them."),
        ("history= does not work with shard_rows=.", "--history does not work with --shard-rows."),
        (
            "A shard of shard_rows=900 rows. Lower shard_rows.",
            "A shard of --shard-rows 900 rows. Lower --shard-rows.",
        ),
        (
            "Give l=, or Sensitive(t=0.2), or sensitive=None.",
            "Give -l, or --closeness COLUMN=0.2, or --k-anonymity.",
        ),
        ("Pass types={'a b': 'text'}, or missing=''.", "Pass --type 'a b'=text, or --missing ''."),
        ("Give date_format='%d/%m/%Y' or header_rows=2.", "Give --date-format %d/%m/%Y or --header-rows 2."),
        ("It names several. Give each by itself, in a list.", "It names several. Repeat the flag for each."),
        ("At l=5, column 'by= skip_rows' of id=/skip_rows.csv fails.", None),
        ("It fails. From the data: by= and shard_rows.", None),
        ("In the policy p.toml: bands= must be a width.", None),
    ],
)
def test_keywords_become_flags_and_users_text_stays(python, shell):
    assert in_flags(python) == (shell or python)


def test_errors_and_warnings_of_the_command_name_flags(tmp_path, capsys):
    pl.DataFrame({"age": range(5), "ill": ["a", "A", "a", "a", "b"]}).write_csv(tmp_path / "in.csv")
    files = [str(tmp_path / "in.csv"), str(tmp_path / "out.csv")]
    assert main(["publish", *files, "--qi", "age", "--sensitive", "ill", "-l", "2"]) == 2
    said = capsys.readouterr().err
    for flag in (
        "--no-fold-spellings",
        "--harmless COLUMN=A,B",
        "--closeness COLUMN=0.2",
        "--outliers suppress",
    ):
        assert flag in said
