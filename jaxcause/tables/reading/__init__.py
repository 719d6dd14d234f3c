"""Reading tables from files as people save them. Nothing here imports JAX."""

from jaxcause.tables.reading.reader import Chunks, read_chunks, read_table

__all__ = ["Chunks", "read_chunks", "read_table"]
