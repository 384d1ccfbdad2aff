"""Results go into their folder all together or not at all, and neither set is ever lost."""

import errno
import os
from pathlib import Path

import h5py
import pytest

import rcgrid as rc
from rcgrid.cli.folder import results_folder
from tests import cases

NAMES = ["a.csv", "added.csv", "b.csv", "stale.csv", "z.csv", "results.json"]
OLD = dict.fromkeys(["a.csv", "b.csv", "stale.csv", "z.csv", "notes.txt"], "old")
OLD["results.json"] = '{"files": ["a.csv", "b.csv", "stale.csv", "z.csv", "results.json"]}'
NEW = dict.fromkeys(["a.csv", "added.csv", "b.csv", "z.csv", "results.json"], "new")


def files(folder):
    return {p.name: p.read_text(encoding="latin-1") for p in folder.iterdir() if p.is_file()}


def folders(folder):
    return sorted(path for path in folder.iterdir() if path.is_dir())


def write(folder, contents):
    for name, text in contents.items():
        (folder / name).write_text(text)


def overwrite(folder):
    with results_folder(folder, NAMES, [], overwrite=True) as staging:
        write(staging, NEW)


def hold_open(monkeypatch, held, failure=None):
    """As on Windows, a file that another program has open can be read, but not moved or removed."""

    def guarded(call):
        def run(*paths, **options):
            if held.absolute() in [Path(path).absolute() for path in paths]:
                raise failure or PermissionError(errno.EACCES, "Permission denied")
            return call(*paths, **options)

        return run

    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))


@pytest.fixture
def out(tmp_path):
    write(tmp_path, OLD)
    return tmp_path


def test_overwriting_leaves_the_new_results_and_the_users_own_files(out):
    overwrite(out)
    assert (files(out), folders(out)) == (NEW | {"notes.txt": "old"}, [])


@pytest.mark.parametrize("held", NAMES)
def test_a_file_held_open_leaves_the_old_results_whole_and_keeps_the_new(out, monkeypatch, held):
    hold_open(monkeypatch, out / held)
    with pytest.raises(rc.DataError, match=f"{held} cannot be replaced") as caught:
        overwrite(out)
    (kept,) = folders(out)
    assert (files(out), files(kept)) == (OLD, NEW)
    assert str(kept) in str(caught.value)


def test_if_nothing_can_be_put_back_both_sets_are_kept_and_named(out, monkeypatch):
    hold_open(monkeypatch, out / "z.csv")
    monkeypatch.setattr("rcgrid.cli.folder._undo", lambda names, *_: names)
    with pytest.raises(rc.DataError, match="could not be put back") as caught:
        overwrite(out)
    new, old = folders(out)
    assert (files(new), files(old) | {"notes.txt": "old"}) == (NEW, OLD)
    assert all(str(each) in str(caught.value) for each in (new, old))


def test_ctrl_c_while_files_are_moved_puts_the_old_ones_back(out, monkeypatch):
    replace, calls = os.replace, []

    def interrupted(*paths):
        replace(*paths)
        calls.append(paths)
        if len(calls) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        overwrite(out)
    assert (files(out), folders(out)) == (OLD, [])


def test_results_that_another_run_wrote_meanwhile_are_not_replaced(tmp_path):
    def race():
        with results_folder(tmp_path, NAMES, [], overwrite=False) as staging:
            write(staging, NEW)
            write(tmp_path, OLD)

    with pytest.raises(rc.DataError, match="appeared"):
        race()
    assert (files(tmp_path), files(*folders(tmp_path))) == (OLD, NEW)


@pytest.mark.slow
def test_the_command_names_the_folder_that_holds_its_fit(project, rcgrid, monkeypatch):
    out = Path("rcgrid-results")
    rcgrid("fit", "model.toml", "--estimator", "logit")
    before = files(out)
    hold_open(monkeypatch, out / "weights.csv")
    result = rcgrid("fit", "model.toml", "--overwrite")
    (kept,) = folders(out)
    assert (result.exit_code, files(out)) == (1, before)
    assert str(kept) in result.stderr
    assert rc.load(kept / "fit.nc").estimator == "ElasticNet"


@pytest.mark.slow
def test_fitting_saving_and_predicting_need_no_locks(project, rcgrid, monkeypatch):
    opened = h5py.File.__init__

    def without_locks(self, name, *arguments, **options):
        if isinstance(name, str | bytes | os.PathLike):
            raise OSError(errno.ENOLCK, "Unable to lock file")
        opened(self, name, *arguments, **options)

    def cannot_sync(_):
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(h5py.File, "__init__", without_locks)
    monkeypatch.setattr(os, "fsync", cannot_sync)
    assert rcgrid("fit", "model.toml").exit_code == 0
    assert rcgrid("predict", "rcgrid-results/fit.nc", "--out", "predicted").exit_code == 0
    fit = rc.load("rcgrid-results/fit.nc")
    fit.save("again.nc")
    assert rc.load("again.nc").fixed.equals(fit.fixed)


def test_a_fit_that_cannot_replace_its_file_is_kept_beside_it(tmp_path, monkeypatch):
    fit = rc.MultinomialLogit().fit(cases.MODEL, cases.long(cases.choices(50)))
    target = tmp_path / "fit.nc"
    target.write_text("old")
    hold_open(monkeypatch, target)
    with pytest.raises(rc.DataError, match="is kept as") as caught:
        fit.save(target)
    (kept,) = set(tmp_path.iterdir()) - {target}
    assert kept.name in str(caught.value)
    assert target.read_text() == "old"
    assert rc.load(kept).fixed.equals(fit.fixed)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_results_are_never_in_a_private_folder_whose_permissions_they_could_inherit(tmp_path):
    before = os.umask(0o002)
    try:
        with results_folder(tmp_path / "out", NAMES, [], overwrite=False) as staging:
            # On Windows a file takes its permissions from the folder that it is made in.
            assert (staging.parent, staging.stat().st_mode & 0o777) == (tmp_path / "out", 0o775)
            write(staging, NEW)
    finally:
        os.umask(before)
    assert {path.stat().st_mode & 0o777 for path in (tmp_path / "out").iterdir()} == {0o664}
