"""A very light worker. After argv[1] seconds it answers on PORT with its name and pid."""

import contextlib
import os
import socket
import sys
import time

server = socket.socket()
server.bind(("127.0.0.1", int(os.environ["PORT"])))
time.sleep(float(sys.argv[1]))
server.listen()
answer = f"HTTP/1.0 200 OK\r\n\r\n{os.environ['MUSTER_WORKER']} {os.getpid()}".encode()
while True:
    with contextlib.suppress(OSError), server.accept()[0] as client:
        client.recv(4096)
        client.sendall(answer)
