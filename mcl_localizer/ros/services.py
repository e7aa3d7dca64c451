"""AMCL's services."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.node import Node
from std_srvs.srv import Empty

from mcl_localizer.ros.localization import Localization

try:
    from nav2_msgs.srv import SetInitialPose
except ImportError:
    SetInitialPose = None


def create_services(node: Node, localization: Localization) -> list[Any]:
    """Offer the services. Each returns at once, and takes effect on the next scan."""
    pipeline = localization.pipeline
    # On Humble, a request that meets a cleanup leaves its group busy for ever. That must not be the lifecycle's group.
    group = MutuallyExclusiveCallbackGroup()

    def serve(kind: type, name: str, act: Callable[[Any], object]) -> Any:
        def callback(request: Any, response: Any) -> Any:
            localization.call(act, request)
            return response

        return node.create_service(kind, name, callback, callback_group=group)

    services = [
        serve(Empty, "reinitialize_global_localization", lambda _: pipeline.relocalize()),
        serve(Empty, "request_nomotion_update", lambda _: pipeline.request_update()),
    ]
    if SetInitialPose is not None:
        services.append(
            serve(SetInitialPose, "set_initial_pose", lambda request: pipeline.add_initial_pose(request.pose))
        )
    return services
