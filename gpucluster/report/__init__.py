"""What distinguishes each cluster."""

from gpucluster.report.description import Cluster, Description, Trait, Value
from gpucluster.report.explanation import describe

__all__ = ["Cluster", "Description", "Trait", "Value", "describe"]
