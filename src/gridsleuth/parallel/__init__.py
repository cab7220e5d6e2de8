"""Independent tasks, run here, on local processes or on a Dask cluster. Knows nothing about grids."""

from gridsleuth.parallel.executor import Executor
from gridsleuth.parallel.tasks import Outcome

__all__ = ["Executor", "Outcome"]
