"""The [cluster] table: where a workflow runs. Nothing in it changes a count."""

from typing import Literal

from covflow.settings import Count, Positive, Settings


class ClusterSettings(Settings):
    kind: Literal["local"] = "local"
    address: str | None = None
    workers: Count | None = None
    threads: Count = 1
    patience: Positive = 600.0  # seconds without any worker before the run gives up

    def overridden(self, cluster: str | None, workers: int | None) -> "ClusterSettings":
        """With the command line's --cluster KIND|ADDRESS and --workers."""
        keys = self.model_dump(exclude_unset=True)
        if cluster:
            keys.pop("address", None)
            keys["address" if ":" in cluster else "kind"] = cluster
        if workers is not None:
            keys["workers"] = workers
        return self.parse(keys, "cluster")
