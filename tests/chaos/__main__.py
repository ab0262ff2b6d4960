import argparse
import asyncio
import gc
import os
import random
import shutil
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

from tests.chaos import __doc__ as description
from tests.chaos.history import History
from tests.chaos.rounds import Chaos
from tests.chaos.store import Store

# The histories of a round are millions of objects, which the collector need not scan often.
GC_THRESHOLD = 200_000


def with_stores(options, folder):
    for name in [name for name in os.environ if name.startswith("WAKELINE_")]:
        del os.environ[name]
    with ExitStack() as stack:
        history = None
        if options.history != "off":
            # PostgreSQL may run as another user, who cannot enter the chaos run's own folder.
            disk = stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp"))
            history = stack.enter_context(History(options.history, Path(disk)))
            os.environ["WAKELINE_HISTORY_URL"] = history.database.url
        store = stack.enter_context(Store(folder, has_replica=options.fail_over))
        os.environ["WAKELINE_URL"] = store.proxy.url
        if options.min_replicas:
            os.environ["WAKELINE_MIN_REPLICAS"] = "1"
        return asyncio.run(Chaos(options, folder, store, history).run())


def main():
    parser = argparse.ArgumentParser("scripts/chaos", description=description)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    parser.add_argument("--minutes", type=float, default=3, help="how long faults go on (3)")
    parser.add_argument("--rate", type=float, default=60, help="starts a second (60)")
    parser.add_argument("--jobs", type=float, default=20, help="jobs a second, at most (20)")
    parser.add_argument(
        "--runs", type=int, default=0, help="soak: repeat all until there have been so many runs"
    )
    parser.add_argument("--calm", type=float, default=1, help="a factor for pauses in faults (1)")
    parser.add_argument("--deliveries", type=int, default=1000, help="to a webhook (1000)")
    parser.add_argument(
        "--history",
        choices=["sqlite", "postgres", "off"],
        default="sqlite",
        help="the history database (sqlite)",
    )
    parser.add_argument("--fail-over", action="store_true", help="promote a replica now and then")
    parser.add_argument(
        "--min-replicas", action="store_true", help="the same, with WAKELINE_MIN_REPLICAS=1"
    )
    parser.add_argument(
        "--break",
        dest="broken",
        choices=["none", "fence", "append", "copy"],
        default="none",
        help="break a guard of the engine, to show that the checker notices",
    )
    options = parser.parse_args()
    if options.runs and options.history == "off":
        parser.error("--runs needs a history database, since Redis would keep every run")
    gc.set_threshold(GC_THRESHOLD)
    options.fail_over |= options.min_replicas
    folder = Path(tempfile.mkdtemp(prefix="wakeline-chaos-"))
    broken = with_stores(options, folder)
    for kind, times in Counter(kind for kind, _ in broken).items():
        print(f"{kind}: {times}, such as: {next(text for one, text in broken if one == kind)}")
    if broken:
        sys.exit(f"Promises were broken. The store and the logs are in {folder}")
    shutil.rmtree(folder)
    print("Nothing was lost, doubled or stranded.")


main()
