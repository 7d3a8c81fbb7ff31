from tests.support.flow_rig import rig, shared_rig

__all__ = ["rig", "shared_rig"]
