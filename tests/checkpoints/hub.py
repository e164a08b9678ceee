"""The hub's routes for files, on loopback. Each folder below the root is a repository."""

import hashlib
import json
import re
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import unquote, urlsplit

import huggingface_hub
import transformers

COMMIT = "c" * 40
ROUTE = re.compile(r"(?:/api/models)?/team/([^/]+)(?:/(resolve|tree|revision)/[^/]+/?(.*))?")


@contextmanager
def serving(root, monkeypatch):
    """`failing` gives a status by a file's name. `sent` lists the files that went out whole."""
    hub = SimpleNamespace(failing={}, sent=[], missing={"X-Error-Code": "EntryNotFound"})

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            repository, action, name = ROUTE.fullmatch(unquote(urlsplit(self.path).path)).groups()
            top = root / repository
            place = top / (name or "")
            if status := hub.failing.get(place.name):
                self.answer(status)
            elif not place.exists():
                self.answer(404, headers=hub.missing)
            elif action == "resolve":
                self.send_file(place)
            elif action == "tree":
                files = [file for file in place.iterdir() if file.is_file()]
                self.answer(200, json.dumps([entry(file, top) for file in files]).encode())
            else:
                self.answer(200, json.dumps({"id": f"team/{repository}", "sha": COMMIT}).encode())

        do_HEAD = do_GET

        def send_file(self, file):
            body = file.read_bytes()
            headers = {"ETag": hashlib.sha256(body).hexdigest()}
            if span := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")):
                return self.answer(206, body[int(span[1]) : int(span[2]) + 1], headers)
            hub.sent += [file.name] * (self.command == "GET")
            return self.answer(200, body, headers)

        def answer(self, status, body=b"", headers=None):
            self.send_response(status)
            known = {"X-Repo-Commit": COMMIT, "Content-Length": str(len(body))}
            for name, value in (known | (headers or {})).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body if self.command == "GET" else b"")

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        point_at(f"http://127.0.0.1:{server.server_port}", root / "cache", monkeypatch)
        try:
            yield hub
        finally:
            server.shutdown()


def entry(file, top):
    path = file.relative_to(top).as_posix()
    return {"type": "file", "path": path, "size": file.stat().st_size, "oid": COMMIT}


def point_at(address, cache, monkeypatch):
    template = address + "/{repo_id}/resolve/{revision}/{filename}"
    constants = {"ENDPOINT": address, "HUGGINGFACE_CO_URL_TEMPLATE": template}
    for name, value in (constants | {"HF_HUB_CACHE": str(cache), "HF_HUB_OFFLINE": False}).items():
        monkeypatch.setattr(huggingface_hub.constants, name, value)
    monkeypatch.setattr(huggingface_hub.hf_api.api, "endpoint", address)
    if own_client := getattr(transformers.utils.hub, "hf_api", None):
        monkeypatch.setattr(own_client(), "endpoint", address)
    hurried = SimpleNamespace(**vars(time) | {"sleep": lambda _: None})
    monkeypatch.setattr("huggingface_hub.utils._http.time", hurried)  # between its retries
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setenv("DISABLE_SAFETENSORS_CONVERSION", "1")
