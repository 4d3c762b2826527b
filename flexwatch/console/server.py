"""Serve the console from a thread."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn

from flexwatch.console.access import Access, Guard
from flexwatch.console.app import console
from flexwatch.console.board import Board
from flexwatch.console.sources import ResultSource
from schemas.settings import UnusableError


@contextmanager
def serving(board: Board, source: ResultSource, access: Access, port: int) -> Iterator[str]:
    """Gives its URL. Port 0 takes any that is free."""
    six = ":" in access.host
    try:
        listener = socket.create_server(
            (access.host, port), family=socket.AF_INET6 if six else socket.AF_INET
        )
    except OSError as error:
        raise UnusableError(f"cannot serve on {access.host}:{port}: {error.strerror}") from None
    config = uvicorn.Config(
        Guard(console(board, source), access),
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=2,
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],))
    thread.start()
    try:
        yield f"http://{f'[{access.host}]' if six else access.host}:{listener.getsockname()[1]}/"
    finally:
        server.should_exit = True
        thread.join()
        listener.close()
