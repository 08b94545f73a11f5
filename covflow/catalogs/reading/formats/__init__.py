"""The file formats of catalogues, each behind the `Table` interface."""
