"""Ask and tell, and the rounds between runs. Each subpackage serves one step of a round."""

import sys
from importlib import import_module

# Where version 0.1 had these modules. Its programs and its pickles still name them so.
_MOVED_TO = {
    "fitting": ["fit", "space"],
    "sampling": ["posterior"],
    "choosing": ["boundary", "exploration", "restarts", "selection"],
    "judging": ["stopping"],
    "concluding": ["conclusion", "stored_result"],
}
for _package, _names in _MOVED_TO.items():
    for _name in _names:
        _module = import_module(f"{__name__}.{_package}.{_name}")
        globals()[_name] = sys.modules[f"{__name__}.{_name}"] = _module
