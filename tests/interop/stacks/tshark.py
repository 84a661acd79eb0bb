"""Wireshark's dissector, given messages exactly as they were received."""

import json

from harness.lab import Lab

Fields = dict[str, list[str]]
COMPLAINTS = ("_ws.malformed", "_ws.expert.message")


def dissect(lab: Lab, messages: list[bytes], names: set[str]) -> list[Fields]:
    """The `diameter.*` fields with these names, at any depth, and "complaints"."""
    lab.write("messages.txt", "".join(f"000000 {message.hex(' ')}\n" for message in messages))
    lab.run("text2pcap", "-T", "3868,40000", "messages.txt", "messages.pcapng")
    fields = [*COMPLAINTS, *(f"diameter.{name}" for name in names)]
    output = lab.run("tshark", "-n", "-r", "messages.pcapng", "-T", "json", *(f"-e{field}" for field in fields))
    dissected = []
    for packet in json.loads(output):
        layers = packet["_source"]["layers"]
        complaints = [text for field in COMPLAINTS for text in layers.pop(field, [])]
        dissected.append({name.removeprefix("diameter."): values for name, values in layers.items()})
        dissected[-1]["complaints"] = complaints
    assert len(dissected) == len(messages)
    return dissected
