"""A real broker on the loopback, and a client that watches it and publishes a battery's readings to it."""

import getpass
import json
import os
import shutil
import socket
import subprocess
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.feeds.logs import wait_for

PROGRAM = shutil.which("mosquitto", path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"]))
HOST = "127.0.0.1"


class Mosquitto:
    def __init__(self, settings="allow_anonymous true"):
        pytest.importorskip("paho.mqtt", reason="needs the extra mqtt")
        if not PROGRAM:
            pytest.skip("Mosquitto is not installed")
        with socket.create_server((HOST, 0)) as free:
            self.port = free.getsockname()[1]
        self.address = f"{HOST}:{self.port}"
        Path("mosquitto.conf").write_text(f"user {getpass.getuser()}\nlistener {self.port} {HOST}\n{settings}\n")

    def __enter__(self):
        self._process = subprocess.Popen([PROGRAM, "-c", "mosquitto.conf"], stderr=subprocess.DEVNULL)
        wait_for(self._is_listening)
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()

    def _is_listening(self):
        with suppress(OSError), socket.create_connection((HOST, self.port)):
            return True


class Watcher:
    """It keeps the last message of each topic, as Home Assistant would."""

    def __init__(self, broker, ca_file=None, login=None):
        from paho.mqtt.client import CallbackAPIVersion, Client

        self.last, self.client = {}, Client(CallbackAPIVersion.VERSION2)
        self.client.on_connect = lambda client, *_: client.subscribe("#")
        self.client.on_message = lambda _, __, message: self.last.update({message.topic: message.payload.decode()})
        if login:
            self.client.tls_set(ca_file)
            self.client.username_pw_set(*login)
        self.client.connect(HOST, broker.port)

    def __enter__(self):
        self.client.loop_start()
        wait_for(self.client.is_connected)
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def wait_until(self, availability):
        wait_for(lambda: self.last.get("casmhe/state/availability") == availability)

    def next_message(self, topic):
        wait_for(lambda: topic in self.last)
        return self.last.pop(topic)

    def next_state(self):
        self.last.pop("casmhe/state/state", None)
        return json.loads(self.next_message("casmhe/state/state"))

    @contextmanager
    def publishing(self, messages, every_s=0.05):
        def publish():
            while not stop.is_set():
                for topic, payload in messages.items():
                    self.client.publish(topic, payload)
                time.sleep(every_s)

        stop, thread = threading.Event(), threading.Thread(target=publish)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()
