"""Getting and keeping workers: local, Slurm, one allocation, Kubernetes or a running scheduler."""
