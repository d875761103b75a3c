"""As much of S3, Google Cloud Storage and Azure Blob Storage as obstore asks for, on loopback."""

import contextlib
import dataclasses
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.sax.saxutils import escape

DATE = "Thu, 01 Jan 2026 00:00:00 GMT"
SECRET = "hunter2"


@dataclasses.dataclass
class Request:
    method: str
    path: str
    key: str
    query: dict
    headers: dict
    body: bytes


def error(status, code, **headers):
    return status, f"<Error><Code>{code}</Code></Error>".encode(), headers


class Cloud(ThreadingHTTPServer):
    """One bucket. `fault(request)` may give a reply in place of the usual one."""

    daemon_threads = True

    def __init__(self, service):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.service, self.address = service, f"127.0.0.1:{self.server_port}"
        self.objects, self.log, self.fault, self.lock = {}, [], lambda request: None, threading.Lock()

    def uri(self, key):
        where = f"endpoint_override={self.address}&scheme=http"
        return {
            "s3": f"s3://dummy:{SECRET}@bucket/{key}?{where}&region=us-east-1",
            "gs": f"gs://bucket/{key}?{where}",
            "abfs": f"abfs://account@{self.address}/bucket/{key}?enable_tls=false&sv=2024-01-01&sig={SECRET}",
        }[self.service]

    def serve(self, request):
        key, headers = request.key, request.headers
        if "list-type" in request.query or request.query.get("comp") == "list":
            return self._list(request.query.get("prefix", ""), "delimiter" in request.query)
        if request.method == "POST":
            return self._delete_many(request.body.decode())
        if request.method == "PUT":
            condition = ("x-goog-if-generation-match", "0") if self.service == "gs" else ("if-none-match", "*")
            if condition in headers.items() and key in self.objects:
                return error(409, "BlobAlreadyExists") if self.service == "abfs" else error(412, "PreconditionFailed")
            self.objects[key] = request.body
            return 200, b"", {}
        if key not in self.objects:
            return error(404, "NoSuchKey")
        content = self.objects.pop(key) if request.method == "DELETE" else self.objects[key]
        if not (span := re.match(r"bytes=(\d+)-(\d+)", headers.get("range", ""))):
            return 200, content, {}
        if not (part := content[(start := int(span[1])) : int(span[2]) + 1]):
            return error(416, "InvalidRange")
        return 206, part, {"Content-Range": f"bytes {start}-{start + len(part) - 1}/{len(content)}"}

    def _list(self, prefix, is_shallow):
        below = {key: key[len(prefix) :] for key in sorted(self.objects) if key.startswith(prefix)}
        files = {escape(key): len(self.objects[key]) for key in below if not (is_shallow and "/" in below[key])}
        folders = {escape(prefix + rest.split("/")[0]) for rest in below.values() if is_shallow and "/" in rest}
        if self.service == "abfs":
            known = f"<Last-Modified>{DATE}</Last-Modified><Content-Type>text/plain</Content-Type>"
            file = (
                f"<Blob><Name>{{}}</Name><Properties>{known}<Content-Length>{{}}</Content-Length></Properties></Blob>"
            )
            folder, page = "<BlobPrefix><Name>{}/</Name></BlobPrefix>", "<Results><Blobs>{}</Blobs></Results>"
        else:
            file = "<Contents><Key>{}</Key><Size>{}</Size><LastModified>2026-01-01T00:00:00Z</LastModified></Contents>"
            folder, page = "<CommonPrefixes><Prefix>{}/</Prefix></CommonPrefixes>", "<Result>{}</Result>"
        entries = [*(file.format(*entry) for entry in files.items()), *map(folder.format, folders)]
        return 200, page.format("".join(entries)).encode(), {}

    def _delete_many(self, body):
        if self.service == "s3":
            keys = re.findall("<Key>(.*?)</Key>", body)
            self.objects = {key: content for key, content in self.objects.items() if key not in keys}
            deleted = "".join(f"<Deleted><Key>{key}</Key></Deleted>" for key in keys)
            return 200, f"<DeleteResult>{deleted}</DeleteResult>".encode(), {}
        parts = ""
        for number, key in enumerate(re.findall(r"DELETE \S*?/bucket/([^ ?]+)", body)):
            status = "404 Not Found" if self.objects.pop(unquote(key), None) is None else "202 Accepted"
            parts += f"--end\r\nContent-Type: application/http\r\nContent-ID: {number}\r\n\r\n"
            parts += f"HTTP/1.1 {status}\r\nx-ms-version: 1\r\n\r\n"
        return 202, f"{parts}--end--\r\n".encode(), {"Content-Type": "multipart/mixed; boundary=end"}


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def answer(self):
        url, body = urlsplit(self.path), self.rfile.read(int(self.headers.get("Content-Length") or 0))
        headers = {name.lower(): value for name, value in self.headers.items()}
        key = unquote(url.path).partition("/bucket/")[2]
        request = Request(
            self.command, url.path, key, dict(parse_qsl(url.query, keep_blank_values=True)), headers, body
        )
        with self.server.lock:
            self.server.log.append(request)
            status, content, own = self.server.fault(request) or self.server.serve(request)
        self.send_response(status)
        for name, value in {"Content-Length": len(content), "ETag": '"1"', "Last-Modified": DATE, **own}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = answer


@contextlib.contextmanager
def serving(service):
    with Cloud(service) as cloud:
        threading.Thread(target=cloud.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield cloud
        finally:
            cloud.shutdown()
