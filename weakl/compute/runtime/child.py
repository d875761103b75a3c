"""A worker in a process of its own. It hears the driver on standard input, and ends when that closes."""

import gc
import os
import pickle
import queue
import signal
import sys
import threading
from typing import BinaryIO


def serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the driver, which then ends its workers.
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # A library that prints must not garble them.
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(os.fdopen(os.dup(0), "rb"), inbox), daemon=True).start()

    def answer(kind: str, content: object) -> None:
        try:
            answers.write(pickle.dumps((kind, content), pickle.HIGHEST_PROTOCOL))
            answers.flush()
        except BrokenPipeError:
            os._exit(0)

    from weakl.compute.runtime.engine import failed_start
    from weakl.compute.search.worker import Worker
    from weakl.memory import keep_freed_memory

    try:
        worker = Worker(pickle.loads(inbox.get()))
    except Exception as error:
        answer("lost", failed_start(error))
        return
    gc.freeze()  # No collection need walk the libraries again.
    keep_freed_memory()
    answer("ready", worker.describe() | {"pid": os.getpid()})
    while True:
        answer("done", worker.run(pickle.loads(inbox.get())))


def _listen(pipe: BinaryIO, inbox: queue.SimpleQueue[bytes]) -> None:
    """The pipe closes however the driver ends, even if it is killed."""
    while (size := int.from_bytes(pipe.read(8), "little")) and len(message := pipe.read(size)) == size:
        inbox.put(message)
    os._exit(0)
