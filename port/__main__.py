"""Copy the module for POT, its tests, its example and its texts into a checkout of POT."""

import argparse
import shutil
from pathlib import Path

FILES = Path(__file__).parent / "files"


def write_port(folder: Path) -> None:
    shutil.copytree(FILES, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("__pycache__"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m port", description=__doc__)
    parser.add_argument("folder", type=Path, help="a checkout of POT, or a new folder")
    write_port(parser.parse_args().folder)
