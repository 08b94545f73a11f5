"""Fibre assignment, and the weights that make up for what it misses (Bianchi & Percival 2017)."""

from covflow.catalogs.fibres.assignment import Fibres, assign_fibres
from covflow.catalogs.fibres.collisions import CollisionGroups, collision_groups

__all__ = ["CollisionGroups", "Fibres", "assign_fibres", "collision_groups"]
