"""moto's S3 server, in this process and on loopback, with a record of what it is asked."""

import logging
import threading
import time
import uuid
from contextlib import contextmanager
from dataclasses import dataclass, field

import s3fs
from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

from lildask.store.location import Location

#: With these, no client looks for keys on this machine or at a metadata address.
NO_LOOK_UPS = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": "/dev/null",
    "AWS_SHARED_CREDENTIALS_FILE": "/dev/null",
    "AWS_DEFAULT_REGION": "us-east-1",
    "no_proxy": "127.0.0.1",
}


@dataclass
class Request:
    method: str
    path: str
    began: float
    ended: float = float("inf")


@dataclass
class Server:
    """`hook(request, respond)` may answer in moto's place. `delay` is added to each request."""

    endpoint: str = ""
    delay: float = 0.0
    hook: object = None
    requests: list[Request] = field(default_factory=list)
    moto: object = field(default_factory=lambda: DomainDispatcherApplication(create_backend_app))

    @property
    def options(self):
        return {"key": "dummy", "secret": "dummy", "endpoint_url": self.endpoint}

    @property
    def environment(self):
        keys = {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy"}
        return NO_LOOK_UPS | keys | {"AWS_ENDPOINT_URL": self.endpoint}

    def new_bucket(self):
        name = uuid.uuid4().hex
        Location(f"s3://{name}", self.options).file_system()[0].mkdir(name)
        return f"s3://{name}"

    def round_trips(self):
        """The longest chain of requests of which each began after the one before had ended."""
        count, free = 0, 0.0
        for request in sorted(self.requests, key=lambda own: own.ended):
            if request.began >= free:
                count, free = count + 1, request.ended
        return count

    def __call__(self, request, respond):
        record = Request(request["REQUEST_METHOD"], request["PATH_INFO"], time.monotonic())
        self.requests.append(record)
        time.sleep(self.delay)
        answer = self.hook and self.hook(request, respond)
        answer = self.moto(request, respond) if answer is None else answer
        record.ended = time.monotonic()
        return answer


def refusal(request, respond, status, code):
    """An error as S3 words it."""
    request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
    body = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()
    respond(status, [("Content-Type", "application/xml"), ("Content-Length", str(len(body)))])
    return [body]


@contextmanager
def serving():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = Server()
    running = make_server("127.0.0.1", 0, server, threaded=True)
    threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
    server.endpoint = f"http://127.0.0.1:{running.server_port}"
    try:
        yield server
    finally:
        running.shutdown()
        s3fs.S3FileSystem.clear_instance_cache()  # they remember the environment's endpoint
