"""Basis builders. Private: choose them by name."""

from h2flow import Offer, hookimpl


@hookimpl
def h2flow_backends() -> list[Offer]:
    return [
        Offer("basis", "pod", "h2flow_bases._pod:POD", "the method of snapshots"),
        Offer(
            "basis",
            "incremental",
            "h2flow_bases._incremental:Incremental",
            "POD, a batch at a time",
        ),
    ]
