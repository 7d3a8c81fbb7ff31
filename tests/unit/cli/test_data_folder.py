"""A stack's folder is versioned, held by one stack at a time, and never a user's own files."""

import pytest

from syspool._data_folder import DataFolder
from syspool._errors import StackError


def open_folder(path):
    folder = DataFolder(path)
    with folder.locked() as state:
        folder.save(state)
        return state


def test_secrets_are_private_and_last(tmp_path):
    first = open_folder(tmp_path / "new" / "data")
    assert open_folder(tmp_path / "new" / "data") == first
    assert open_folder(tmp_path / "other").token != first.token
    assert (tmp_path / "new" / "data" / "stack.json").stat().st_mode & 0o777 == 0o600


def test_a_second_stack_is_refused(tmp_path):
    with DataFolder(tmp_path).locked(), pytest.raises(StackError, match="already using"):
        open_folder(tmp_path)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('{"format": 2}', "has data format 2, and this syspool reads format 1"),
        ('{"format": 1, "token": "t"}', "is damaged: postgres_password"),
        ('{"format": 1, "tok', "is damaged"),
    ],
)
def test_a_state_that_cannot_be_read_is_left_alone(tmp_path, text, complaint):
    (tmp_path / "stack.json").write_text(text)
    with pytest.raises(StackError, match=complaint):
        open_folder(tmp_path)
    assert (tmp_path / "stack.json").read_text() == text


def test_a_database_is_not_given_a_new_password(tmp_path):
    open_folder(tmp_path)
    (tmp_path / "postgres" / "data").mkdir(parents=True)
    (tmp_path / "stack.json").unlink()
    with pytest.raises(StackError, match="is missing"):
        open_folder(tmp_path)


@pytest.mark.parametrize("name", ["env", "env/bin/python", "run", "postgres/notes.txt"])
def test_a_users_own_file_is_never_overwritten(tmp_path, name):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(StackError, match="was not made by syspool"):
        open_folder(tmp_path)
    assert (tmp_path / name).read_text() == "mine"


def test_a_file_is_not_a_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(StackError, match=r"cannot keep data in .*file: Not a directory"):
        open_folder(tmp_path / "file")
