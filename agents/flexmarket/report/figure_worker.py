"""A worker process that draws the report's figures. It loads matplotlib while the market runs."""

import gc
import json
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import fields, replace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from flexmarket.results.tables import ResultTables

#: A result with more rows is drawn without the worker, which would need a copy of them.
_MOST_ROWS = 1_000_000
_waiting: ContextVar["subprocess.Popen[bytes] | None"] = ContextVar("worker", default=None)


@contextmanager
def early_figure_worker() -> Iterator[None]:
    """Start the worker for the first report inside the block, if there is a second core."""
    if (os.cpu_count() or 1) == 1:
        yield
        return
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", "flexmarket.report.figure_worker"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=True,  # out of reach of the terminal's Ctrl-C
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # the same on Windows
    )
    token = _waiting.set(process)
    with suppress(BrokenPipeError), process:
        try:
            yield
        finally:
            _waiting.reset(token)
            process.kill()


def start_drawing(result: "ResultTables") -> Callable[[], dict[str, str]]:
    """Hand `result` to the worker, and return a function that waits for the SVGs by name.

    That function draws them itself if there is no worker or the worker fails.
    """
    from flexmarket.results.tables import ResultTables

    process = _waiting.get()
    _waiting.set(None)
    if len(result.schedules) + len(result.grid) > _MOST_ROWS:
        process = None
    if process and process.stdin:
        parts = {field.name: getattr(result, field.name) for field in fields(ResultTables)}
        with suppress(OSError), process.stdin:
            pickle.dump(replace(ResultTables(**parts), log=()), process.stdin)

    def finish() -> dict[str, str]:
        if process and process.stdout:
            with suppress(ValueError):
                return dict(json.loads(process.stdout.readline()))
        from flexmarket.report.figures import draw_svgs

        return draw_svgs(result)

    return finish


def _main() -> None:
    """Read a pickled result from standard input, and print its figures as one line of JSON.

    The worker ends when its standard input closes, so it does not outlive its parent.
    """
    gc.disable()
    import multiprocessing

    from flexmarket.report import figures, style

    figure, (axes,) = style.stack([1.0])
    axes.plot([0, 1], label="0")
    style.style_axes(axes, "0")
    figures.inline_svg(figure, "")  # loads the fonts and the SVG backend
    result = pickle.load(sys.stdin.buffer)
    if sys.platform == "linux":  # elsewhere a fork is missing or unsafe
        reader, writer = multiprocessing.Pipe(duplex=False)

        def send_half() -> None:
            reader.close()  # or sending would block for ever once the parent is gone
            writer.send(figures.draw_svgs(result, slice(0, None, 2)))

        multiprocessing.get_context("fork").Process(target=send_half).start()
        writer.close()
        svgs = figures.draw_svgs(result, slice(1, None, 2)) | reader.recv()
    else:
        svgs = figures.draw_svgs(result)
    print(json.dumps(svgs), flush=True)


if __name__ == "__main__":
    _main()
