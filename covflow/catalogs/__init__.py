"""Weighted points: `Catalog`, and loading one from files as the keys of a `Source` say."""
