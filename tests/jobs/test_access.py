"""Who may read a release and the working files, and what a system leaves in their folders."""

import os
import stat
import struct

import pytest

import ldiv_polars as ld
from ldiv_polars.files import atomic, memory, targets

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
TARGETS = pytest.mark.parametrize("name", ["out.parquet", "out/"])


def publish(folder, name, **options):
    """The target, and the parts in it."""
    ld.publish(ld.demo.patients(60), f"{folder}/{name}", "age", "diagnosis", 3, effort="fast", **options)
    return [folder / name, *(folder / name).glob("part-*")]


def access(paths):
    return [(stat.S_IMODE(path.stat().st_mode), path.stat().st_gid) for path in paths]


@pytest.fixture
def group():
    others = [4242] if os.getuid() == 0 else [number for number in os.getgroups() if number != os.getegid()]
    return others[0] if others else pytest.skip("this user has only one group")


def share(paths, group):
    for path in paths:
        os.chown(path, -1, group)
        path.chmod(0o755 if path.is_dir() else 0o640)


@TARGETS
def test_a_replaced_release_keeps_its_group_and_mode(tmp_path, name, group):
    share(paths := publish(tmp_path, name), group)
    before = access(paths)
    assert access(publish(tmp_path, name)) == before


@TARGETS
def test_a_group_that_cannot_be_kept_passes_its_access_to_no_other(tmp_path, name, group, monkeypatch):
    def refuse(*_):
        raise PermissionError

    share(publish(tmp_path, name), group)
    monkeypatch.setattr(os, "chown", refuse)
    with pytest.warns(ld.LdivWarning, match="could not keep its group"):
        assert access(publish(tmp_path, name))[-1] == (0o600, os.getegid())


@TARGETS
def test_a_replaced_release_keeps_its_access_control_list(tmp_path, name):
    owner, user, group, mask, other = 1, 2, 4, 16, 32
    entries = [(owner, 6, -1), (user, 4, 4242), (group, 0, -1), (mask, 4, -1), (other, 0, -1)]
    stored = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    file = publish(tmp_path, name)[-1]
    try:
        os.setxattr(file, "system.posix_acl_access", stored)
    except (AttributeError, OSError):
        pytest.skip("this disk has no access control lists")
    assert os.getxattr(publish(tmp_path, name)[-1], "system.posix_acl_access") == stored


@pytest.mark.parametrize("in_one_step", [True, False])
def test_what_the_system_puts_into_a_folder_does_not_block_a_release(tmp_path, monkeypatch, in_one_step):
    if not in_one_step:
        monkeypatch.setattr(targets, "_exchange", lambda *_: False)
    (tmp_path / "out" / "lost+found").mkdir(parents=True)
    for name in (".DS_Store", "Thumbs.db", "lost+found/#12"):
        (tmp_path / "out" / name).touch()
    folder, part = publish(tmp_path, "out/")
    assert sorted(path.name for path in folder.rglob("*")) == ["#12", "lost+found", part.name]


def test_a_disk_without_permissions_takes_a_release_but_no_private_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(atomic, "_OWNER_ONLY", 0o666)
    with pytest.raises(ld.InputError, match=r"spill=.*owner alone"):
        publish(tmp_path, "out/", shard_rows=30, spill=tmp_path / "spill")
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    assert publish(tmp_path, "out.parquet")[0].exists()


def test_free_memory_is_what_the_system_reports(monkeypatch):
    import psutil

    reported = psutil.virtual_memory()._replace(available=12_345)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: reported)
    assert memory.available() == 12_345
