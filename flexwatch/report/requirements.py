"""What an administrator of Kafka must provide, as text."""

from collections.abc import Sequence

from schemas.settings import Settings
from streams.kafka.requirements import TopicNeed, all_topics, other_rights, worker_rights


def requirements_text(settings: Settings) -> str:
    topics = [(need.name, _partitions(need), _settings(need)) for need in all_topics(settings)]
    rights = [
        (one.commands, one.resource, one.name + "*" * one.prefixed, ", ".join(one.operations))
        for one in worker_rights(settings) + other_rights(settings)
    ]
    return "\n".join(
        [
            *_table(("TOPIC", "PARTITIONS", "SETTINGS"), topics),
            "What is in brackets is advised, and the rest is required.",
            "",
            *_table(("ACLS FOR", "RESOURCE", "NAME", "OPERATIONS"), rights),
            "A name that ends in * is a prefix. Making a missing topic takes Create as well.",
        ]
    )


def _partitions(need: TopicNeed) -> str:
    return str(need.partitions) if need.exact_partitions else f"({need.partitions})"


def _settings(need: TopicNeed) -> str:
    words = []
    for setting in need.settings:
        word = f"{setting.name}{'>=' if setting.is_least else '='}{setting.value}"
        words.append(word if setting.required else f"({word})")
    return " ".join(words)


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows)]
