"""No write destroys a file."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from unittest import mock

import pytest

import spsur_py as sp
from spsur_py.cli import main
from spsur_py.files.writing import replacing, write_file, write_files

resource = pytest.importorskip("resource")


@contextmanager
def full_disk(size):
    """No file can grow past `size` bytes."""
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        with mock.patch("sys.dont_write_bytecode", True):  # an import would cache a fragment
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("name", ["w.csv", "w.gal", "w.gwt", "w.mtx", "w.csv.gz"])
def test_weights_survive_a_full_disk(tmp_path, name):
    weights, path = sp.nb2listw(sp.cell2nb(30, 30)), tmp_path / name
    sp.write_weights(weights, path)
    with pytest.raises(sp.WriteError, match=f"{name} cannot be .* unchanged"), full_disk(2000):
        sp.write_weights(weights, path)
    assert sp.read_weights(path, values="ignore").n == 900
    assert os.listdir(tmp_path) == [name]


def test_the_commands_output_survives_a_full_disk(tmp_path, capsys):
    data, output = tmp_path / "d.csv", tmp_path / "fit.txt"
    data.write_text("y,x\n1,2\n2,3\n4,3\n3,7\n8,9\n")
    output.write_text("earlier")
    with full_disk(100):
        status = main(["fit", str(data), "y ~ x", "-o", str(output)])
    assert status == 1
    assert "fit.txt cannot be written" in capsys.readouterr().err
    assert output.read_text() == "earlier"


def test_files_that_belong_together_change_together(tmp_path):
    first, second = write_file(tmp_path / "a", "old"), write_file(tmp_path / "b", "old")
    with pytest.raises(sp.WriteError, match="b cannot"), full_disk(100):
        write_files({first: "new", second: "x" * 200})
    with pytest.raises(sp.WriteError, match="a cannot"), full_disk(100):
        write_files({first: "x" * 200, second: "new"})
    assert first.read_text() == second.read_text() == "old"


def test_an_interruption_leaves_nothing_behind(tmp_path):
    path = write_file(tmp_path / "a", "old")
    with pytest.raises(KeyboardInterrupt), replacing(path):
        raise KeyboardInterrupt
    assert (path.read_text(), os.listdir(tmp_path)) == ("old", ["a"])


def test_links_and_permissions_are_kept(tmp_path):
    path, link = write_file(tmp_path / ("a" * 250), "old"), tmp_path / "link"
    path.chmod(0o600)
    link.symlink_to(path)
    write_file(link, "Σ")
    assert link.is_symlink()
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == ("Σ".encode(), 0o600)


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    write_file(tmp_path / "pipe", "text")
    assert os.read(reader, 10) == b"text"
    os.close(reader)


@pytest.mark.parametrize("mode", ["ab", "wb"])
@pytest.mark.parametrize("name", ["/dev/fd/{}", "/proc/self/fd/{}", "link.csv"])
def test_an_open_descriptor_is_written_where_it_stands(tmp_path, name, mode):
    weights = sp.nb2listw(sp.cell2nb(1, 2))
    with open(tmp_path / "log", mode, buffering=0) as log:
        (tmp_path / "link.csv").symlink_to(f"/dev/fd/{log.fileno()}")
        path = tmp_path / name.format(log.fileno())
        if not path.exists():
            pytest.skip("This system has no such file.")
        log.write(b"before\n")
        sp.write_weights(weights, path)
        write_file(path, "text\n")
        log.write(b"after\n")
    expected = "before from,to,weight 1,2,1.0 2,1,1.0 text after"
    assert (tmp_path / "log").read_text().split() == expected.split()


def test_standard_output_that_is_appended_to_a_log_stays_appended(tmp_path):
    data, log = write_file(tmp_path / "d.csv", "y,x\n1,2\n2,3\n4,3\n3,7\n8,9\n"), tmp_path / "log"
    log.write_text("earlier\n")
    program = f"""
import spsur_py as sp
from spsur_py.cli import main
print("printed")
sp.write_weights(sp.nb2listw(sp.cell2nb(1, 2)), "/dev/stdout")
main(["fit", {str(data)!r}, "y ~ x", "--format", "csv", "-o", "/dev/stdout"])
print("last")
"""
    with log.open("ab") as output:
        subprocess.run([sys.executable, "-c", program], stdout=output, check=True)
    lines = log.read_text().splitlines()
    assert lines[:3] == ["earlier", "printed", "from,to,weight"]
    assert "estimate" in lines[5]
    assert lines[-1] == "last"


def test_a_checkpoint_must_be_a_file_of_its_own(tmp_path):
    with (tmp_path / "log").open("ab") as log, pytest.raises(sp.SpsurError, match="a stream"):
        sp.montecarlo(lambda rng: 0, lambda x: {"x": x}, 2, checkpoint=f"/dev/fd/{log.fileno()}")


def test_pythons_own_exceptions_still_catch_ours(tmp_path):
    with pytest.raises(FileNotFoundError, match="there is no folder") as caught:
        write_file(tmp_path / "absent" / "a", "")
    assert isinstance(caught.value, sp.WriteError)
    with pytest.raises(IsADirectoryError, match="it is a folder"):
        write_file(tmp_path, "")
