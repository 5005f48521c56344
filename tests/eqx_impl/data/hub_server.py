"""As much of the Hugging Face Hub's HTTP interface as `datasets` needs, on loopback."""

import hashlib
import json
import re
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

REVISION = "c0ffee" * 6 + "c0de"


class Hub(ThreadingHTTPServer):
    """`repositories` map ids to files. Each entry of `troubles` spoils one request."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.repositories, self.troubles, self.requests = {}, [], []

    def handle_error(self, *_):
        pass  # A client that gave up on a slow reply.


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        url = urlsplit(self.path)
        path, body = unquote(url.path), self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append((self.command, path))
        if self.server.troubles and (trouble := self.server.troubles.pop(0)):
            time.sleep(0.5 * (trouble == "slow"))
            return self.reply(200 if trouble == "slow" else trouble, {})
        match = re.fullmatch(r"(?:/api)?/datasets/([^/]+/[^/]+)(?:/([\w-]+)/[^/]+/?(.*))?", path)
        if not match or match[1] not in self.server.repositories:
            return self.reply(404, {}, {"X-Error-Code": "RepoNotFound"})
        name, action, inner = match.groups()
        files = self.server.repositories[name]
        entries = {
            p: {"type": "file", "path": p, "size": len(c), "oid": digest(c)}
            for p, c in files.items()
        }
        folders = {p.rpartition("/")[0] for p in files} - {""}
        entries |= {p: {"type": "directory", "path": p, "oid": digest(p.encode())} for p in folders}
        if action in (None, "revision"):
            return self.reply(
                200, {"id": name, "sha": REVISION, "siblings": [{"rfilename": p} for p in files]}
            )
        if action == "paths-info":
            return self.reply(
                200, [entries[p] for p in parse_qs(body.decode()).get("paths", []) if p in entries]
            )
        if action == "tree" and (not inner or inner in folders):
            deep = "recursive=true" in url.query.lower()
            below = [p for p in entries if p.startswith(f"{inner}/" if inner else "")]
            return self.reply(
                200, [entries[p] for p in below if deep or p.rpartition("/")[0] == inner]
            )
        if action == "resolve" and inner in files:
            content = files[inner]
            headers = {"ETag": f'"{digest(content)}"'}
            if span := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", "")):
                return self.reply(
                    206, content[int(span[1]) : int(span[2] or len(content)) + 1], headers
                )
            return self.reply(200, content, headers)
        return self.reply(404, {}, {"X-Error-Code": "EntryNotFound"})

    do_HEAD = do_POST = do_GET

    def reply(self, status, content, headers=()):
        body = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for key, value in {
            "Content-Length": len(body),
            "X-Repo-Commit": REVISION,
            **dict(headers),
        }.items():
            self.send_header(key, str(value))
        self.end_headers()
        self.wfile.write(body * (self.command != "HEAD"))

    def log_message(self, *_):
        pass


def digest(content):
    return hashlib.sha1(content).hexdigest()
