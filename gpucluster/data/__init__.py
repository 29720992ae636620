"""Where rows live, behind one interface: `Rows`."""

from gpucluster.data.chunk import Chunk
from gpucluster.data.dask import is_lazy
from gpucluster.data.intake import as_table, header, open_rows, opened
from gpucluster.data.local import ResidentRows
from gpucluster.data.mapped import read_rows
from gpucluster.data.rows import Rows
from gpucluster.data.sampling import importance_sample
from gpucluster.data.view import TableView

__all__ = [
    "Chunk",
    "ResidentRows",
    "Rows",
    "TableView",
    "as_table",
    "header",
    "importance_sample",
    "is_lazy",
    "open_rows",
    "opened",
    "read_rows",
]
