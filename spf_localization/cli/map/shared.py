"""What the actions of `spfloc map` share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from spf_localization.cli.console import progress_bar
from spf_localization.errors import InputError


def beside(map_path: Path, ending: str) -> Path:
    """A file that belongs to a map: `site_report.html` for `site.pcd` and `report.html`."""
    return map_path.with_name(f"{map_path.stem}_{ending}")


def check_free(path: Path, overwrite: bool) -> None:
    """Refuse to replace a file without --overwrite."""
    if path.is_dir() or (path.exists() and not overwrite):
        raise InputError(f"{path} exists: choose another --output, or add --overwrite")


def check_free_page(path: Path, overwrite: bool) -> None:
    """The same, but the page of a map that has been deleted is no loss."""
    if not (path.is_file() and b'id="above"' in path.read_bytes()):
        check_free(path, overwrite)


@contextmanager
def progress_shown(title: str) -> Iterator[Callable[[int, int | None], None]]:
    """A function that shows the scans done and expected on a bar."""
    with progress_bar(title, None) as bar:

        def show(done: int, total: int | None) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield show
