"""The container image, built and run with buildah in a store of its own."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from harness.lab import Lab

PACKAGING = Path(__file__).resolve().parents[1]
CACHE = Path("/var/lib/containers")


class Image:
    """Of the files that `make image-files` has laid out."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        store = ["--root", lab.folder / "store", "--runroot", lab.folder / "state", "--storage-driver", "vfs"]
        # Whatever its store, buildah writes to /var/tmp and to a cache. Only this namespace sees the mount.
        if not CACHE.exists():
            CACHE.mkdir()
            lab.cleanup.callback(CACHE.rmdir)
        lab.run("mount", "-t", "tmpfs", "tmpfs", CACHE)
        lab.cleanup.callback(lab.run, "umount", "--lazy", CACHE)
        self._buildah: list[object] = ["env", f"TMPDIR={lab.folder}", "buildah", *store]
        recipe = ["--file", PACKAGING / "container/Containerfile", "--build-arg", "FILES=prebuilt"]
        lab.run(*self._buildah, "build", "--isolation", "chroot", *recipe, "--tag", "diagate", PACKAGING.parent)
        self.config: Any = json.loads(lab.run(*self._buildah, "inspect", "diagate"))["OCIv1"]["config"]

    def _container(self) -> str:
        return self._lab.run(*self._buildah, "from", "--pull-never", "diagate").strip()

    def files(self) -> Path:
        return Path(self._lab.run(*self._buildah, "mount", self._container()).strip())

    def command(self, args: Sequence[str], mounts: Mapping[str, Path] | None = None) -> list[object]:
        """Runs a new container as the image's user, in the caller's network. `mounts` are by their inner path."""
        volumes = [f"--volume={outer}:{inner}:ro" for inner, outer in (mounts or {}).items()]
        # Without --no-hosts, buildah's own /etc/hosts can hide a mounted one.
        run = ["run", "--isolation", "chroot", "--no-hosts", "--cap-drop", "all", *volumes, self._container()]
        return [*self._buildah, *run, "--", *self.config["Entrypoint"], *args]
