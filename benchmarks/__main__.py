"""Run the benchmarks that are named, or all but the soaks. Each has a process to itself."""

import subprocess
import sys
from pathlib import Path


def main(names: list[str]) -> int:
    known = sorted(
        path.stem
        for path in Path(__file__).parent.glob("[a-z]*.py")
        if "\ndef run(" in path.read_text(encoding="utf-8")
    )
    if unknown := [name for name in names if name not in known]:
        print(
            f"There is no benchmark {unknown[0]}. Choose from: {' '.join(known)}", file=sys.stderr
        )
        return 2
    failed = False
    for name in names or [name for name in known if not name.startswith("soak_")]:
        print(f"\n== {name}", flush=True)
        failed |= subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode != 0
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
