"""What an administrator of Kafka must provide, as text."""

from flexwatch.report.columns import in_columns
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
            *in_columns(("TOPIC", "PARTITIONS", "SETTINGS"), topics),
            "What is in brackets is advised, and the rest is required.",
            "",
            *in_columns(("ACLS FOR", "RESOURCE", "NAME", "OPERATIONS"), rights),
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
