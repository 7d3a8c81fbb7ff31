"""Where `syspool run` looks for a sub-playbook."""

import pytest

from syspool._compiling import compile_file
from syspool._errors import InputError
from syspool._neighbours import Neighbours
from tests.support.playbook_text import one_step


@pytest.fixture
def write(tmp_path):
    def write(name, path, tool="{kind: noop}", encoding="utf-8"):
        file = tmp_path / name
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(f"# {name}\n{one_step(path, tool)}", encoding=encoding)
        return file

    return write


@pytest.fixture
def find(write):
    """Gives the name of the file that `books/shop/parent.yaml` would call."""
    parent = write("books/shop/parent.yaml", "shop/parent")
    neighbours = Neighbours(parent, compile_file(parent))
    return lambda path: neighbours.find(path).text.splitlines()[0].removeprefix("# ")


@pytest.mark.parametrize(
    ("name", "called_as"),
    [
        ("books/shop/any.yaml", "stock/count"),
        ("books/shop/far/down/any.yml", "stock/count"),
        ("books/stock/any.yaml", "stock/count"),
        ("books/shop/child.yaml", "child"),
        ("elsewhere/child.yaml", "../../elsewhere/child.yaml"),
    ],
)
def test_a_playbook_is_found_by_its_path_or_its_file(write, find, name, called_as):
    write(name, "stock/count")
    assert find(called_as) == name


def test_a_playbook_may_call_itself(find):
    assert find("shop/parent") == "books/shop/parent.yaml"


def test_the_nearest_wins_whatever_its_encoding(write, find):
    write("books/shop/old/copy.yaml", "stock/count")
    write("books/shop/near.yaml", "stock/count", encoding="utf-16")
    write("books/shop/longer.yaml", "stock/count_all")
    assert find("stock/count") == "books/shop/near.yaml"


def test_a_tie_is_refused(write, find):
    write("books/shop/a.yaml", "stock/count")
    write("books/shop/b.yaml", "stock/count")
    with pytest.raises(InputError, match=r"both .*a\.yaml and .*b\.yaml"):
        find("stock/count")


def test_the_search_stays_near(write, find):
    outside = write("outside.yaml", "stock/count")
    for path in ("stock/count", str(outside), "x" * 5000, "nul\0"):
        with pytest.raises(InputError, match="no playbook in or under"):
            find(path)


def test_diagnostics_go_to_the_user_and_not_to_the_caller(write, find, capsys):
    write("books/shop/child.yaml", "stock/count", tool="{kind: hunter2}")
    with pytest.raises(InputError, match=r"^the playbook `stock/count` does not compile$"):
        find("stock/count")
    assert "hunter2" in capsys.readouterr().err
