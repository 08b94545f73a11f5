"""The workflow file, the task graph, clusters and monitoring."""
