"""Run the named topics, or all: each `bench_<topic>.py` in a process of its own."""

import subprocess
import sys
from pathlib import Path


def main() -> int:
    known = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))
    topics = sys.argv[1:] or known
    if unknown := [topic for topic in topics if topic not in known]:
        sys.exit(f"There is no benchmark {unknown[0]!r}. Choose from {', '.join(known)}.")
    failed = []
    for topic in topics:
        print(f"\n=== {topic} ===", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.bench_{topic}"], check=False).returncode:
            failed.append(topic)
    if failed:
        print(f"\nFailed: {', '.join(failed)}")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
