"""The same keyed sum in other hands: `python rivals.py NAME BROKER TOPIC FOLDER COUNT POOLS`.

Each prints its readings a second, from its first reading to its last, and the Wh that it summed.
This file runs in Quix Streams' own environment too, so it imports nothing of flexwatch.
"""

import asyncio
import gc
import json
import os
import sys
import time
from datetime import datetime
from typing import Any

NAME, BROKER, TOPIC, FOLDER = sys.argv[1:5]
COUNT, POOLS = map(int, sys.argv[5:7])


class PoolTotal:
    def __init__(self) -> None:
        self.began = 0.0
        self.count = 0
        self.sums = dict[str, int]()
        self.read_wh = 0

    def add(self, count: int) -> None:
        self.began = self.began or time.perf_counter()
        self.count += count
        if self.count >= COUNT:
            rate = self.count / (time.perf_counter() - self.began)
            print(json.dumps({"rate": rate, "wh": self.read_wh}), flush=True)
            os._exit(0)


def key_of(reading: dict[str, Any]) -> str:
    return f"{int(reading['household'][5:]) % POOLS}/{reading['start']}"


async def ceiling() -> None:
    import msgspec
    from aiokafka import AIOKafkaConsumer

    class Reading(msgspec.Struct, gc=False):
        household: str
        start: datetime
        kwh: float

    # The same garbage collector settings as a worker.
    gc.freeze()
    gc.set_threshold(200_000, 20, 20)
    decode = msgspec.json.Decoder(Reading).decode
    tally = PoolTotal()
    consumer = AIOKafkaConsumer(TOPIC, bootstrap_servers=BROKER, auto_offset_reset="earliest")
    await consumer.start()
    while True:
        for records in (await consumer.getmany(timeout_ms=100, max_records=40_000)).values():
            tally.add(0)
            tally.add(len([decode(record.value) for record in records]))


async def faust_per_event() -> None:
    import faust

    options: dict[str, Any] = {"store": "rocksdb://", "web_enabled": False, "topic_partitions": 4}
    app = faust.App(f"{TOPIC}-faust", broker=f"kafka://{BROKER}", datadir=FOLDER, **options)
    sums: Any = app.Table("sums", default=int)
    tally = PoolTotal()

    async def add(readings: Any) -> None:
        async for reading in readings:
            wh = round(reading["kwh"] * 1000)
            sums[key_of(reading)] += wh
            tally.read_wh += wh
            tally.add(1)

    app.agent(app.topic(TOPIC), name="add")(add)
    await app.start()
    await asyncio.Event().wait()


def quix() -> None:
    from quixstreams import Application

    app = Application(
        BROKER, consumer_group=f"{TOPIC}-quix", auto_offset_reset="earliest", state_dir=FOLDER
    )
    tally = PoolTotal()

    def add(reading: dict[str, Any], state: Any) -> None:
        wh = round(reading["kwh"] * 1000)
        state.set(reading["start"], state.get(reading["start"], 0) + wh)
        tally.read_wh += wh
        tally.add(1)

    app.dataframe(app.topic(TOPIC)).update(add, stateful=True)
    app.run()


if NAME == "quix":
    quix()
else:
    asyncio.run({"ceiling": ceiling, "faust": faust_per_event}[NAME]())
