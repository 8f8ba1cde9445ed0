"""Write a copy of the course without its solutions: `python scripts/student.py DIRECTORY`."""

import argparse
import json
import shutil
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]


def is_solution(cell: dict[str, Any]) -> bool:
    """Return whether a notebook cell is part of a worked solution."""
    return "solution" in cell["metadata"].get("tags", [])


def write_student_copy(target: Path) -> None:
    """Copy the notebooks, and the pages that they link to, into the new directory `target`."""
    if target.resolve().is_relative_to(ROOT / "nbs") or target.resolve().is_relative_to(
        ROOT / "docs"
    ):
        raise ValueError(f"{target} is inside the course itself; choose another directory")
    if target.exists():
        raise ValueError(f"{target} exists and may hold somebody's answers; move it first")
    for folder in "nbs", "docs":
        shutil.copytree(
            ROOT / folder, target / folder, ignore=shutil.ignore_patterns(".*", "_*", "conf.py")
        )
    for page in [*ROOT.glob("*.md"), ROOT / "LICENSE"]:
        shutil.copy(page, target)
    for path in target.rglob("*.ipynb"):
        notebook = json.loads(path.read_text(encoding="utf-8"))
        notebook["cells"] = [cell for cell in notebook["cells"] if not is_solution(cell)]
        path.write_text(json.dumps(notebook, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path, help="where to write; it must not exist yet")
    directory = parser.parse_args().directory
    try:
        write_student_copy(directory)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    print(f"Wrote the course without solutions. It starts at {directory / 'nbs' / 'index.ipynb'}")
