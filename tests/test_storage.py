"""What every writer of files shares, and the limit on memory."""

import os
import stat
import subprocess
import sys

import numpy as np
import pytest

import jaxstrang as js
from jaxstrang._host import memory
from jaxstrang._host.storage import replacing, sole_writer

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files")


@posix
def test_a_file_is_synced_before_it_is_named_and_its_folder_after(tmp_path, monkeypatch):
    seen, path = [], tmp_path / "file"
    monkeypatch.setattr(
        os, "fsync", lambda x: seen.append((stat.S_ISDIR(os.fstat(x).st_mode), path.exists()))
    )
    with replacing(path) as partial:
        partial.write_text("new")
    assert seen == [(False, False), (True, True)]


@posix
def test_an_animation_is_saved_through_a_symbolic_link(tmp_path):
    (tmp_path / "link.gif").symlink_to(tmp_path / "target")
    js.plot.animate(np.zeros((2, 4))).save(tmp_path / "link.gif")
    assert (tmp_path / "link.gif").is_symlink()
    assert (tmp_path / "target").read_bytes().startswith(b"GIF")


def test_a_store_that_is_being_written_is_refused_unharmed_but_can_be_read(tmp_path):
    def sweep():
        return js.sweep(lambda a: {"b": 2 * a}, {"a": np.arange(8)}, batch_size=4, store=tmp_path)

    sweep()
    with sole_writer(tmp_path):
        assert sweep()["b"].values.tolist() == list(range(0, 16, 2))
        max(tmp_path.glob("batch-*")).unlink()
        with replacing(tmp_path / ".theirs") as partial:
            partial.write_text("half")
            with pytest.raises(ValueError, match="another process"):
                sweep()
    assert (tmp_path / ".theirs").read_text() == "half"
    assert sweep()["b"].values.tolist() == list(range(0, 16, 2))


THREADS = """
import concurrent.futures, sys, jaxstrang as js
solution = js.load(sys.argv[1])

def there_and_back(index):
    js.save(path := f"{sys.argv[2]}/{index % 3}.nc", solution)
    return (js.load(path).us == solution.us).all() and js.read_field(path).shape == (6, 4)

with concurrent.futures.ThreadPoolExecutor(8) as pool:
    assert all(pool.map(there_and_back, range(48)))
"""


@pytest.mark.slow
def test_threads_may_save_and_load_at_once(tmp_path):
    saved = os.path.join(os.path.dirname(__file__), "data", "format-1.nc")
    subprocess.run([sys.executable, "-c", THREADS, saved, tmp_path], check=True)


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/jobs/7/step", "jobs/7/memory.max"),
        ("4:cpu,memory:/jobs/7", "memory/jobs/7/memory.limit_in_bytes"),
        ("0::/elsewhere", "memory.max"),
    ],
)
def test_the_limit_of_any_enclosing_control_group_counts(line, file, tmp_path, monkeypatch):
    files = {"proc/self/cgroup": f"2:pids:/\n{line}\n", f"sys/fs/cgroup/{file}": "12345\n"}
    files |= {"sys/fs/cgroup/jobs/memory.max": "max\n", "sys/fs/cgroup/other/memory.max": "1\n"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_SYSTEM", tmp_path)
    assert memory.host_memory() == 12345
