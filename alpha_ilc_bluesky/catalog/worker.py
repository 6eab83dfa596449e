"""The process that stores runs for another: a line of JSON names a store, and a line reports on it."""

import json
import os
import sys
from dataclasses import asdict

from ..runs import CatalogError
from .catalog import open_store
from .intake import ANY, Report, take_in, waiting


def main() -> None:
    replies = os.dup(1)
    os.dup2(2, 1)  # whatever a library prints is no reply
    while options := json.loads(sys.stdin.readline() or "null"):
        try:
            store = open_store(**options, create=False, say=lambda text: None)
            report = take_in(store, waiting(store))
        except CatalogError as error:
            message = (
                f"A run did not enter the catalog. {error} It waits in its journal until the catalog works."
            )
            report = Report(failures={ANY: message})
        try:
            with open(replies, "w", closefd=False) as file:
                print(json.dumps(asdict(report)), file=file)
        except BrokenPipeError:  # the other process has gone
            for message in report.failures.values():
                print(f"alpha-ilc: {message}", file=sys.stderr)


if __name__ == "__main__":
    main()
