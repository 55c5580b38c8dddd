"""Who may read a file: what a new release takes over from the one that it replaces."""

import os
import stat
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from ldiv_polars.wording import warn

_LISTS = ("system.posix_acl_access", "system.posix_acl_default")


class Access(NamedTuple):
    mode: int
    owner: int
    group: int
    lists: dict[str, bytes]
    """Linux's access control lists, as they are stored."""

    @classmethod
    def of(cls, path: Path) -> Self:
        status, lists = path.stat(), {}
        for name in _LISTS if hasattr(os, "getxattr") else ():
            with suppress(OSError):
                lists[name] = os.getxattr(path, name)
        return cls(stat.S_IMODE(status.st_mode), status.st_uid, status.st_gid, lists)

    def with_group_set(self, path: Path, shown_as: Path) -> Self:
        """Give a path this group. Where that is not allowed, the group that it has gains nothing."""
        if path.stat().st_gid != self.group:
            with suppress(OSError):
                os.chown(path, -1, self.group)
        group_alone = self.mode & 0o070 & ~(self.mode << 3)
        if path.stat().st_gid == self.group or not group_alone:
            return self
        warn(
            f"{shown_as} could not keep its group, number {self.group}, so that group has lost its access. "
            "Publish as a member of the group, or change the group afterwards."
        )
        return self._replace(mode=self.mode & ~group_alone, lists={})

    def grant(self, path: Path) -> None:
        """Only root can set the owner, and some mounted file systems have no permissions at all."""
        for name in _LISTS if hasattr(os, "setxattr") else ():
            with suppress(OSError):
                if name in self.lists:
                    os.setxattr(path, name, self.lists[name])
                else:
                    os.removexattr(path, name)
        with suppress(OSError):
            path.chmod(self.mode)
        with suppress(OSError):
            if path.stat().st_uid != self.owner:
                os.chown(path, self.owner, -1)
