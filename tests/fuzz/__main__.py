"""A coverage-guided run of one target: python -m tests.fuzz sql|batches|packets SECONDS"""

import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["blockaid"]):
    from tests.fuzz.targets import TARGETS


def main(name: str, seconds: str) -> None:
    target, seeds = TARGETS[name]
    folder = Path("build", "fuzz", name)  # kept, so that each run goes on from the last
    folder.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds()):
        (folder / f"seed-{number}").write_bytes(seed)
    limits = [f"-max_total_time={int(seconds)}", "-timeout=10", "-max_len=1024", "-rss_limit_mb=1024"]
    reporting = [f"-artifact_prefix={folder}-", "-print_final_stats=1", "-verbosity=0"]
    atheris.Setup([sys.argv[0], *limits, *reporting, str(folder)], target)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
