"""Real servers on loopback, each ended by its process id."""

import os
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager, suppress

import httpx
import psutil


def llama_server(model, log, *flags):
    assert shutil.which("llama-server"), "put llama.cpp's llama-server on the PATH"
    threads = os.environ.get("OMP_NUM_THREADS", "-1")
    command = ["llama-server", "--model", model, "--threads", threads, *flags]
    command += ["--parallel", "4", "--ctx-size", "1024", "--host", "127.0.0.1", "--port"]
    return serving(command, log)


@contextmanager
def serving(command, log, **environment):
    """Runs the command with a free port appended, and gives the URL once it is healthy."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    url, deadline = f"http://127.0.0.1:{port}", time.monotonic() + 600
    with log.open("w") as output:
        process = subprocess.Popen(
            [*command, str(port)], stdout=output, stderr=output, env=os.environ | environment
        )
    try:
        while not _healthy(url):
            assert process.poll() is None, log.read_text()[-3000:]
            assert time.monotonic() < deadline, log.read_text()[-3000:]
            time.sleep(0.5)
        yield url
    finally:
        with suppress(psutil.NoSuchProcess):
            for member in psutil.Process(process.pid).children(recursive=True):
                member.kill()
        process.kill()
        process.wait()


def _healthy(url):
    try:
        return httpx.get(f"{url}/health").is_success
    except httpx.TransportError:
        return False
