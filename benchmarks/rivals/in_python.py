"""The same keyed sum in other hands: `python in_python.py GROUP BROKER TOPIC FOLDER WARM_UP TIMED`.

GROUP begins with the rival's name. Each takes WARM_UP readings, and then prints the readings a
second of the next TIMED ones, and the Wh that it summed in all.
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

GROUP, BROKER, TOPIC, FOLDER = sys.argv[1:5]
WARM_UP, TIMED = map(int, sys.argv[5:7])


class Tally:
    def __init__(self) -> None:
        self.began = 0.0
        self.count = self.untimed = self.read_wh = 0

    def add(self, count: int, wh: int) -> None:
        self.count += count
        self.read_wh += wh
        if self.count >= WARM_UP + TIMED:
            rate = (self.count - self.untimed) / (time.perf_counter() - self.began)
            print(json.dumps({"rate": rate, "wh": self.read_wh}), flush=True)
            os._exit(0)
        if not self.began and self.count >= WARM_UP:
            self.began, self.untimed = time.perf_counter(), self.count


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
    tally = Tally()
    consumer = AIOKafkaConsumer(TOPIC, bootstrap_servers=BROKER, auto_offset_reset="earliest")
    await consumer.start()
    while True:
        for records in (await consumer.getmany(timeout_ms=100, max_records=40_000)).values():
            tally.add(len([decode(record.value) for record in records]), 0)


async def faust_per_event() -> None:
    import faust

    options: dict[str, Any] = {"store": "rocksdb://", "web_enabled": False, "topic_partitions": 4}
    app = faust.App(GROUP, broker=f"kafka://{BROKER}", datadir=FOLDER, **options)
    sums: Any = app.Table("sums", default=int)
    tally = Tally()

    async def add(readings: Any) -> None:
        async for pool, reading in readings.items():
            wh = round(reading["kwh"] * 1000)
            sums[f"{pool}/{reading['start']}"] += wh
            tally.add(1, wh)

    app.agent(app.topic(TOPIC, key_type=str, key_serializer="raw"), name="add")(add)
    await app.start()
    await asyncio.Event().wait()


def quix() -> None:
    from quixstreams import Application

    app = Application(BROKER, consumer_group=GROUP, auto_offset_reset="earliest", state_dir=FOLDER)
    tally = Tally()

    def add(reading: dict[str, Any], state: Any) -> None:
        wh = round(reading["kwh"] * 1000)
        state.set(reading["start"], state.get(reading["start"], 0) + wh)
        tally.add(1, wh)

    app.dataframe(app.topic(TOPIC)).update(add, stateful=True)
    app.run()


if GROUP.startswith("quix"):
    quix()
else:
    asyncio.run(ceiling() if GROUP.startswith("ceiling") else faust_per_event())
