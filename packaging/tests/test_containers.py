"""The image, and the Compose file and Kubernetes manifests that use it.

Neither Compose nor Kubernetes is run. Their files are checked against the schemas, and then each container is started
with the arguments and mounts that its file gives.
"""

import json
import re
import sys
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from harness.diagate import ADMIN_PORT, BINARY, REALM, admin_get
from harness.lab import Lab, wait_for
from image import PACKAGING, Image

COMPOSE, MANIFESTS = PACKAGING / "compose/compose.yaml", PACKAGING / "kubernetes/diagate.yaml"
TOOLS = Path(sys.executable).parent
# On a bridge between network namespaces that the test makes.
PODS = {"dra1": "10.0.0.1", "dra2": "10.0.0.2"}
HSS = "10.0.0.3"


def test_the_image_has_one_program_and_no_root(lab: Lab, image: Image) -> None:
    root = image.files()
    files = [path for path in root.rglob("*") if path.is_file()]
    assert [path.name for path in files if path.parent.name in ("bin", "sbin")] == ["diagate"]
    assert sum(path.stat().st_size for path in files if path.name != "diagate") < 5 * 2**20
    assert image.config["User"] == "65532:65532" and (root / "var/lib/diagate").stat().st_uid == 65532

    relay = lab.start("relay", *image.command(image.config["Cmd"], {"/etc/diagate": PACKAGING.parent / "config"}))
    relay.wait_for_port(ADMIN_PORT)
    assert " uid:65532 " in lab.run("ss", "--listening", "--tcp", "--extended", f"sport = {ADMIN_PORT}")


def bind_mounts(service: Any) -> dict[str, Path]:
    """By their inner path, with every variable at its default."""
    volumes = [re.sub(r"\$\{\w+:-(.*?)\}", r"\1", volume).split(":") for volume in service.get("volumes", [])]
    return {inner: (COMPOSE.parent / outer).resolve() for outer, inner, *_ in volumes if outer.startswith(".")}


def test_compose_fits_its_schema_and_prometheus_sees_the_storm_profile(lab: Lab, image: Image) -> None:
    lab.run(TOOLS / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE)
    services = yaml.safe_load(COMPOSE.read_text())["services"]
    for name in ("relay", "hss", "bench"):
        lab.start(name, *image.command(services[name]["command"], bind_mounts(services[name])))
    # Debian's Prometheus stands in for the image.
    folder = bind_mounts(services["prometheus"])["/etc/prometheus"]
    options = " ".join(services["prometheus"]["command"]).replace("=/prometheus", "=data")
    lab.start("prometheus", "prometheus", *options.replace("/etc/prometheus", str(folder)).split()).wait_for_log(
        "Server is ready"
    )

    grafana = bind_mounts(services["grafana"])
    provisioning = grafana["/etc/grafana/provisioning"]
    (source,) = yaml.safe_load((provisioning / "datasources/prometheus.yml").read_text())["datasources"]
    query = ["promtool", "query", "instant", source["url"], "sum(diagate_requests_served_total) > 0"]
    wait_for("Prometheus seeing served requests", lambda: "=>" in lab.run(*query))
    (provider,) = yaml.safe_load((provisioning / "dashboards/diagate.yml").read_text())["providers"]
    home = Path(services["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"])
    assert str(home.parent) == provider["options"]["path"] and (grafana[str(home.parent)] / home.name).is_file()
    assert "hss1" in lab.run(*image.command(services["relay"]["healthcheck"]["test"][2:]))


def arguments(template: Any) -> list[str]:
    """Of a pod's container, as the kubelet expands them."""
    (container,) = template["spec"]["containers"]
    labels = {f"metadata.labels['{name}']": value for name, value in template["metadata"]["labels"].items()}
    env = {each["name"]: labels[each["valueFrom"]["fieldRef"]["fieldPath"]] for each in container["env"]}
    return [re.sub(r"\$\((\w+)\)", lambda found: env[found[1]], word) for word in container["args"]]


def add_host(lab: Lab, address: str) -> list[object]:
    """A network namespace on the test's bridge. Returns what runs a command in it."""
    holder = lab.start("network", "unshare", "--net", "sh", "-c", "echo made; exec sleep 600")
    holder.wait_for_log("made")
    pid = holder.child.pid
    lab.run("ip", "link", "add", f"to{pid}", "up", "master", "pods", "type", "veth", "peer", "eth0", "netns", pid)
    enter: list[object] = ["nsenter", "--net", "--target", pid]
    lab.run(*enter, "sh", "-c", f"ip address add {address}/24 dev eth0 && ip link set eth0 up && ip link set lo up")
    return enter


def fetch(address: str, path: str) -> str | None:
    try:
        return admin_get(path, address)
    except OSError:
        return None


def is_up(address: str, peer: str) -> bool:
    return bool(re.search(rf'^diagate_server_up{{.*"{peer}".*}} 1$', admin_get("/metrics", address), re.M))


def test_the_manifests_fit_their_schemas_and_give_two_linked_instances(lab: Lab, image: Image) -> None:
    items = yaml.safe_load(MANIFESTS.read_text())["items"]
    apart = lab.write("items.yaml", "\n---\n".join(json.dumps(item) for item in items))
    assert lab.run(TOOLS / "kubernetes-validate", "--strict", apart).count("passed for resource") == len(items)

    (config,) = (item["data"]["diagate.toml"] for item in items if item["kind"] == "ConfigMap")
    (lab.folder / "config").mkdir()
    lab.write("config/diagate.toml", config)
    # Each Service has the address of the pod that it selects.
    pods = {item["metadata"]["name"]: item["spec"]["template"] for item in items if item["kind"] == "StatefulSet"}
    hosts = f"{HSS} hss1\n"
    for service in (item for item in items if item["kind"] == "Service"):
        wanted = service["spec"]["selector"].items()
        (pod,) = (name for name, template in pods.items() if wanted <= template["metadata"]["labels"].items())
        hosts += f"{PODS[pod]} {service['metadata']['name']}\n"
    mounts = {"/etc/diagate": lab.folder / "config", "/etc/hosts": lab.write("hosts", hosts)}

    lab.run("sh", "-c", f"ip link add pods up type bridge && ip address add {HSS}/24 dev pods")
    lab.start("hss", BINARY, "hss", "--listen", f"tcp://{HSS}:3868")
    relays = [
        lab.start(name, *add_host(lab, PODS[name]), *image.command(arguments(pods[name]), mounts)) for name in PODS
    ]

    for relay, (name, address), other in zip(relays, PODS.items(), reversed(PODS), strict=True):
        (container,) = pods[name]["spec"]["containers"]
        assert container["image"] == lab.run(BINARY, "--version").strip().replace(" ", ":")
        for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
            relay.wait_for(probe, partial(fetch, address, container[probe]["httpGet"]["path"]))
        relay.wait_for("its link", partial(is_up, address, f"{other}.{REALM}"))
        lab.run(BINARY, "bench", "--connect", f"tcp://{address}:3868", "--count", 10, "--min-success", 100)
