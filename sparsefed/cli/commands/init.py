"""``sparsefed init``."""

import shlex
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from sparsefed.errors import ConfigError

_EXAMPLES = Path(__file__).resolve().parents[2] / "configs" / "examples"
_DATA_IN_A_CLONE = "datasets/own"


class Role(StrEnum):
    BOTH = "both"
    RATING = "rating"
    SOCIAL = "social"


# For each role: its example, the files that it needs, and the command to go on with.
_STARTS = {
    Role.BOTH: ("own-data.yaml", "ratings.csv and links.csv", "train"),
    Role.RATING: ("rating-party.yaml", "ratings.csv and the certificates", "check"),
    Role.SOCIAL: ("social-party.yaml", "links.csv and the certificates", "serve"),
}
_UNITS = {
    Role.BOTH: "sparsefed-api.service",
    Role.RATING: "sparsefed-api.service",
    Role.SOCIAL: "sparsefed-serve.service",
}


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.")] = Path(),
    role: Annotated[
        Role, typer.Option(help="Whose data is on this host: both parties', or one's.")
    ] = Role.BOTH,
    systemd: Annotated[
        bool, typer.Option("--systemd", help="Also write the systemd unit of the role's service.")
    ] = False,
) -> None:
    """Write a commented config to start from. It never overwrites a file."""
    name, needs, command = _STARTS[role]
    text = (_EXAMPLES / name).read_text(encoding="utf-8").replace(" configs/", " ")
    text = text.replace(_DATA_IN_A_CLONE, ".".ljust(len(_DATA_IN_A_CLONE)))
    folder, texts, unit = folder.expanduser(), {name: text}, _UNITS[role]
    if systemd:
        texts[unit] = (_EXAMPLES / unit).read_text(encoding="utf-8")
    _write_new(folder, texts)
    if systemd:
        print(f"Wrote {folder / unit}. Its first lines say how to install it.")
    move = "" if folder.samefile(".") else f"cd {shlex.quote(str(folder))} && "
    print(f"Wrote {folder / name}. Put {needs} beside it, or set their paths in it. Then run:")
    print(f"  {move}sparsefed {command} {name}")


def _write_new(folder: Path, texts: dict[str, str]) -> None:
    """Write these files, or none of them if one exists."""
    for path in (folder / name for name in texts):
        if path.is_symlink() or path.exists():
            raise ConfigError(
                f"{path} exists already, and is left as it is. Choose another folder."
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in texts.items():
            with (folder / name).open("x", encoding="utf-8") as file:
                file.write(text)
    except OSError as error:
        raise ConfigError(f"Cannot write to the folder {folder}: {error.strerror}.") from None
