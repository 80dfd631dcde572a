"""grpcio, driven through the commands that programs.js describes."""

import os
import sys
from base64 import b64decode, b64encode
from pathlib import Path
from queue import SimpleQueue
from threading import Lock, Thread

import grpc

OPTIONS = [
    ("grpc.keepalive_time_ms", 1000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
]
output = Lock()


def dial(url):
    scheme, address = url.split("://")
    if scheme == "http":
        return grpc.insecure_channel(address, OPTIONS)
    authority = Path(os.environ["CA_FILE"]).read_bytes()
    return grpc.secure_channel(address, grpc.ssl_channel_credentials(authority), OPTIONS)


def tell(call_id, event, data):
    with output:
        print(call_id, event, b64encode(data).decode(), flush=True)


def receive(call_id, call, unary):
    try:
        for reply in [call.result()] if unary else call:
            tell(call_id, "message", reply)
    except (grpc.RpcError, grpc.FutureCancelledError):
        pass  # The status says what happened.
    tell(call_id, call.code().value[0], (call.details() or "").encode())


channels = {url: dial(url) for url in sys.argv[1:]}
calls, requests = {}, {}
for line in sys.stdin:
    call_id, command, data, *rest = line.rstrip("\n").split(" ")
    if command in ("unary", "stream"):
        channel, path, timeout = channels[rest[0]], rest[1], int(rest[2]) / 1000
        if command == "unary":
            calls[call_id] = channel.unary_unary(path).future(b64decode(data), timeout)
        else:
            requests[call_id] = SimpleQueue()
            calls[call_id] = channel.stream_stream(path)(iter(requests[call_id].get, None), timeout)
        Thread(target=receive, args=(call_id, calls[call_id], command == "unary"), daemon=True).start()
    elif command == "cancel":
        calls[call_id].cancel()
    else:
        requests[call_id].put(b64decode(data) if command == "send" else None)
