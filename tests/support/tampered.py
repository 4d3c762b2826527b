"""flexwatch with one thing wrong: `python -m tests.support.tampered WHAT FILE SETTING COMMAND…`.

It is wrong while FILE exists.
"""

import os
import signal
import sys
import time
from pathlib import Path

from aiokafka import AIOKafkaProducer

from flexwatch.cli import main
from schemas.codec import unpack
from streams.kafka import batches


def freeze(switch, point):
    """Stop once, as a paused machine does, before sending a kind of message or committing it."""
    kind, _, step = point.partition(":")
    send, commit = batches._send, AIOKafkaProducer.commit_transaction
    chosen = set()

    def stop():
        switch.unlink()
        os.kill(os.getpid(), signal.SIGSTOP)

    def is_chosen(topic, value):
        if topic.endswith(("internal.ledger", "internal.pools")):
            return kind in [message["type"] for message in unpack(value, list[dict])]
        return topic.endswith(kind)

    async def sending(producer, topic, partition, records):
        if switch.exists() and any(is_chosen(topic, one.value) for one in records):
            chosen.add(producer) if step == "commit" else stop()
        return await send(producer, topic, partition, records)

    async def committing(self):
        if switch.exists() and self in chosen:
            stop()
        await commit(self)

    batches._send, AIOKafkaProducer.commit_transaction = sending, committing


def clock(switch, seconds):
    """The wall clock is so far ahead."""
    true_time = time.time
    time.time = lambda: true_time() + float(seconds) * switch.exists()


def error(switch, pool):
    """Verifying fails for this pool, and so does enrolling a home that has its name."""
    from operators.ledger.shard import Ledger
    from operators.pools.verdicts import results

    verify, enrol = results.verify, Ledger._enrol

    def verifying(evidence, *others):
        if switch.exists() and evidence.activation.pool == pool:
            raise ZeroDivisionError("unforeseen")
        return verify(evidence, *others)

    def enrolling(self, batch):
        enrol(self, batch)
        if switch.exists() and batch.memberships[0][0].household == pool:
            raise ZeroDivisionError("unforeseen")

    results.verify, Ledger._enrol = verifying, enrolling


def devices(switch, inbox_bytes):
    """Devices' records take for ever. Buffers are small, so that a short backlog fills them all."""
    from operators.devices.pool import PoolDevices
    from streams import bundles
    from streams.worker import runner

    apply = PoolDevices.apply

    def applying(self, *arguments):
        while switch.exists():
            time.sleep(0.05)
        return apply(self, *arguments)

    PoolDevices.apply = applying
    runner._INBOX_BYTES = bundles._BUNDLE_BYTES = int(inbox_bytes)


if __name__ == "__main__":
    what, switch, setting = sys.argv[1:4]
    del sys.argv[1:4]
    {"freeze": freeze, "clock": clock, "error": error, "devices": devices}[what](
        Path(switch), setting
    )
    main()
