"""Devices that send numbered events without pause, and repeat each until it is acknowledged."""

import collections
import itertools
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import requests
from paho.mqtt.enums import MessageState

from . import wait_for
from .mqtt import device

PATIENCE_SECONDS = 120


def _keep_session(client):
    client.reconnect_delay_set(0.1, 0.1)
    client._clean_session = False
    reset = client._messages_reconnect_reset_out

    def reset_only_once():
        # At a second try to connect, paho would publish again what it has released, which MQTT forbids.
        for message in list(client._out_messages.values()):
            if message.state == MessageState.MQTT_MS_RESEND_PUBREL:
                message.state = MessageState.MQTT_MS_WAIT_FOR_PUBCOMP
        reset()

    client._messages_reconnect_reset_out = reset_only_once


class Senders:
    """`event` makes an event of a number. Leaving the `with` waits for what has been sent."""

    def __init__(self, event):
        self.event, self.acknowledged, self.refusals = event, {}, []
        self._numbers, self._done = itertools.count(), threading.Event()
        self.pauses = collections.defaultdict(threading.Lock)
        self._pool, self._running = ThreadPoolExecutor(8), []

    def http(self, gateway, stream, batch=50):
        def is_taken(numbers):
            key = {"Idempotency-Key": str(numbers[0])}
            try:
                answer = gateway.post(stream, list(map(self.event, numbers)), None, headers=key)
            except requests.RequestException:
                return False
            if not answer.ok:
                assert answer.status_code == 503, answer.text
                self.refusals.append(answer.json()["error"])
            return answer.ok

        def send(numbers):
            wait_for(lambda: is_taken(numbers), "a 200", PATIENCE_SECONDS)

        self._start("http", lambda: self._repeat("http", batch, send))

    def mqtt(self, name, port, topic, batch=20):
        """With QoS 2 and a kept session, so that a repeat is no new event."""

        def send(client, numbers):
            # A message that paho queued while it was away never reports that it is published.
            for number in numbers:
                client.publish(topic, json.dumps(self.event(number)), 2)
            wait_for(lambda: not client._out_messages, f"PUBCOMPs for {name}", PATIENCE_SECONDS)

        def run():
            with device(port, prepare=_keep_session, client_id=name) as client:
                self._repeat(name, batch, lambda numbers: send(client, numbers))

        self._start(name, run)
        self.advance(1)

    def _start(self, name, run):
        self.acknowledged[name] = []
        self._running.append(self._pool.submit(run))

    def _repeat(self, name, batch, send):
        while not self._done.wait(0.03):
            with self.pauses[name]:
                numbers = [next(self._numbers) for _ in range(batch)]
                send(numbers)
                self.acknowledged[name] += numbers

    def advance(self, events):
        """Waits until each sender has had so many more acknowledged."""
        goals = [(numbers, len(numbers) + events) for numbers in self.acknowledged.values()]

        def has_advanced():
            for sender in self._running:
                assert not sender.done(), sender.exception()
            return all(len(numbers) >= goal for numbers, goal in goals)

        wait_for(has_advanced, "acknowledgements for every sender")

    @property
    def numbers(self):
        return sorted(itertools.chain(*self.acknowledged.values()))

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        self._done.set()
        self._pool.shutdown(wait=not failure)
        for sender in () if failure else self._running:
            sender.result()
