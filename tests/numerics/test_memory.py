"""The memory guard, on made-up limits and a made-up /proc and /sys."""

import struct
from types import SimpleNamespace

import pytest

import rcgrid as rc
from rcgrid.numerics import memory

resource = pytest.importorskip("resource")
GB = 10**9
V1, V2 = "memory.limit_in_bytes", "memory.max"


@pytest.fixture(autouse=True)
def machine(tmp_path, monkeypatch):
    """A machine of 64 GB with no other limit; the result writes its files."""
    monkeypatch.delenv("RCGRID_MEMORY_GB", raising=False)
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setattr("os.sysconf", {"SC_PAGE_SIZE": 64, "SC_PHYS_PAGES": GB}.get)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


def ask(gigabytes):
    memory.require_memory(gigabytes * GB // 8, "This", "Use less.")


def test_without_other_limits_the_machine_decides():
    ask(48)
    with pytest.raises(rc.SpecificationError, match=r"49 GB.*has 64 GB.*less.*RCGRID_MEMORY_GB"):
        ask(49)


@pytest.mark.parametrize(
    "files",
    [
        {"proc/self/cgroup": "0::/a/b", f"sys/fs/cgroup/a/b/{V2}": 2 * GB},
        {
            "proc/self/cgroup": "0::/a/b/c",
            f"sys/fs/cgroup/a/b/c/{V2}": "max",
            f"sys/fs/cgroup/a/b/{V2}": 8 * GB,
            f"sys/fs/cgroup/a/{V2}": 2 * GB,
            f"sys/fs/cgroup/a/another/{V2}": GB,
        },
        {
            "proc/self/cgroup": "5:cpu:/another\n4:blkio,memory:/slurm/job/step\n0::/",
            f"sys/fs/cgroup/memory/slurm/job/step/{V1}": 9223372036854771712,
            f"sys/fs/cgroup/memory/slurm/job/{V1}": 2 * GB,
            f"sys/fs/cgroup/memory/another/{V1}": GB,
        },
        {
            "proc/self/cgroup": "4:memory:/docker/box/job",
            "proc/self/mountinfo": "3 2 0:9 /docker/box /limits rw shared:1 - cgroup x rw,memory",
            f"limits/job/{V1}": 2 * GB,
        },
        {f"sys/fs/cgroup/{V2}": 2 * GB},
    ],
    ids=["v2", "v2 ancestor", "v1 ancestor", "a branch mounted elsewhere", "no /proc"],
)
def test_the_least_limit_of_the_own_group_and_its_ancestors_counts(machine, files):
    machine(files)
    assert memory.machine_memory() == 2 * GB
    with pytest.raises(rc.SpecificationError, match=r"control group.*allows 2 GB"):
        ask(2)


@pytest.mark.parametrize(("kind", "flag", "left"), [("AS", "-v", 2.976), ("DATA", "-d", 3.488)])
def test_ulimit_counts_less_what_is_mapped_already(machine, monkeypatch, kind, flag, left):
    machine({"proc/self/status": "VmSize:\t 1000000 kB\nVmData:\t  500000 kB"})
    none, limited = resource.RLIM_INFINITY, getattr(resource, f"RLIMIT_{kind}")
    monkeypatch.setattr(resource, "getrlimit", lambda k: (4 * GB if k == limited else none, none))
    assert memory.machine_memory() == pytest.approx(left * GB)
    with pytest.raises(rc.SpecificationError, match=f"ulimit {flag} leaves"):
        ask(3)


def test_the_user_can_raise_lower_or_remove_the_limit(monkeypatch):
    for value in ("200", "inf"):
        monkeypatch.setenv("RCGRID_MEMORY_GB", value)
        ask(100)
        memory.require_at_most(11, 10, "This", "Use less.")
    monkeypatch.setenv("RCGRID_MEMORY_GB", "0.5")
    with pytest.raises(rc.SpecificationError, match=r"RCGRID_MEMORY_GB allows 0\.5 GB"):
        ask(1)


@pytest.mark.parametrize("value", ["lots", "0", "-1", "nan"])
def test_an_override_that_is_no_amount_is_refused(monkeypatch, value):
    monkeypatch.setenv("RCGRID_MEMORY_GB", value)
    with pytest.raises(rc.SpecificationError, match="positive number of gigabytes"):
        ask(1)


@pytest.mark.parametrize(("succeeds", "expected"), [(1, 128 * GB), (0, 16 * GB)])
def test_windows_is_asked_for_its_memory(monkeypatch, succeeds, expected):
    def status(record):
        """MEMORYSTATUSEX as Microsoft documents it: two DWORDs, then seven DWORDLONGs."""
        assert struct.unpack_from("<I", record) == (struct.calcsize("<2I7Q"),)
        struct.pack_into("<2I7Q", record, 0, 64, 35, 128 * GB, *range(6))
        return succeeds

    system = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=status))
    monkeypatch.setattr(memory.ctypes, "windll", system, raising=False)
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="win32"))
    assert memory.machine_memory() == expected
