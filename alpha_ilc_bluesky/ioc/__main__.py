"""The child process of ``simulated_ioc``. Arguments: the settings as JSON, and the port."""

import json
import sys

from .server import serve
from .settings import IocSettings

if __name__ == "__main__":
    serve(IocSettings(**json.loads(sys.argv[1])), port=int(sys.argv[2]), with_parent=True)
