"""Pictures of fitted models. Each function draws on the axes given, or on new ones."""

try:
    import matplotlib  # noqa: F401
except ImportError:
    raise ImportError(
        "Plots need matplotlib. Install it with: pip install 'gpucluster[plot]'"
    ) from None

from gpucluster.plot.panels import overview
from gpucluster.plot.profile import profiles
from gpucluster.plot.progress import criterion, history
from gpucluster.plot.scatter import clusters
from gpucluster.plot.tree import merge_tree

__all__ = ["clusters", "criterion", "history", "merge_tree", "overview", "profiles"]
