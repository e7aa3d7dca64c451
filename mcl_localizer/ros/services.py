"""AMCL's services, and the flight recorder's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.node import Node
from std_srvs.srv import Empty, Trigger

from mcl_localizer.errors import LocalizerError
from mcl_localizer.ros.localization import Localization

try:
    from nav2_msgs.srv import SetInitialPose
except ImportError:
    SetInitialPose = None


def create_services(node: Node, localization: Localization) -> list[Any]:
    """Offer the services. Each returns at once, and AMCL's take effect on the next scan."""
    pipeline = localization.pipeline
    # On Humble, a request that meets a cleanup leaves its group busy for ever. That must not be the lifecycle's group.
    group = MutuallyExclusiveCallbackGroup()

    def serve(kind: type, name: str, act: Callable[[Any], object]) -> Any:
        def callback(request: Any, response: Any) -> Any:
            act(request)
            return response

        return node.create_service(kind, name, callback, callback_group=group)

    def save_recording(_request: Any, response: Any) -> Any:
        try:
            response.success, response.message = True, str(localization.save_recording())
        except LocalizerError as error:
            response.success, response.message = False, f"Nothing is saved: {error}"
        return response

    services = [
        serve(Empty, "reinitialize_global_localization", lambda _: localization.call(pipeline.relocalize)),
        serve(Empty, "request_nomotion_update", lambda _: localization.call(pipeline.request_update)),
        node.create_service(Trigger, "save_recording", save_recording, callback_group=group),
    ]
    if SetInitialPose is not None:
        services.append(
            serve(SetInitialPose, "set_initial_pose", lambda request: localization.add_initial_pose(request.pose))
        )
    return services
