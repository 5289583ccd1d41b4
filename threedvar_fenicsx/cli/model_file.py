"""Running a user's model file, and placing its errors."""

import runpy
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


@contextmanager
def definitions_in(path: Path) -> Iterator[dict[str, Any]]:
    """What the file defines. Within the block, its functions can import the modules beside it."""
    with path.open("rb") as stream:
        if b"\0" in stream.read(1024):
            raise ValueError(f"{path} is not Python source. Give the file that defines the model.")
    script = path.resolve()
    search_path, words = sys.path[:], sys.argv
    sys.path.insert(0, str(script.parent))
    sys.argv = [str(path)]  # for a file that parses options of its own
    try:
        yield runpy.run_path(str(script), run_name="threedvar_model")
    except (Exception, SystemExit) as error:
        if (message := _placed(error, script)) is None:
            raise
        raise ValueError(message) from error
    finally:
        sys.path[:], sys.argv = search_path, words


def _placed(error: BaseException, script: Path) -> str | None:
    """The error, after the last line of the user's code that it went through, if there is one."""
    places = [
        (Path(frame.filename), frame.lineno) for frame in traceback.extract_tb(error.__traceback__)
    ]
    text = f"{type(error).__name__}: {error}".removeprefix("ValueError: ")
    if isinstance(error, SyntaxError) and error.filename:
        places.append((Path(error.filename), error.lineno))
        text = f"{type(error).__name__}: {error.msg}"
    elif isinstance(error, SystemExit):
        text = f"The file called exit({error.code!r}) before its model could be built."
    # Not the folders below, which may hold an environment with every library in it.
    if not (own := [place for place in places if place[0].parent == script.parent]):
        return None
    file, line = own[-1]
    shown = file.relative_to(Path.cwd()) if file.is_relative_to(Path.cwd()) else file
    return f"{shown}, line {line}: {text}"
