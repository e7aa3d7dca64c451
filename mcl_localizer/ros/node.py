"""The lifecycle: what is built, started, stopped and dropped at each transition.

Nothing that this module imports may load numba. After a crash, Nav2's manager hangs unless the new node answers
within the bond's 4 s, so the filter is loaded only at configure.
"""

from __future__ import annotations

import importlib
import threading
import time
import traceback
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from lifecycle_msgs.srv import ChangeState, GetState
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn
from rosgraph_msgs.msg import Clock

from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.parameter_files import NODE_NAME
from mcl_localizer.parameters import Parameters
from mcl_localizer.ros.clock import NodeClock
from mcl_localizer.ros.compiler import load_kernels
from mcl_localizer.ros.log import Log
from mcl_localizer.ros.memory import resume_collection
from mcl_localizer.ros.parameters import NodeParameters, ros_overrides
from mcl_localizer.ros.replies import ReplyRetries

if TYPE_CHECKING:
    from mcl_localizer.ros.localization import Localization
    from mcl_localizer.ros.pose_store import PoseStore

_OPTIONAL_PACKAGES = {
    "nav2_msgs": "the particle_cloud topic and the set_initial_pose service are off",
    "bond": "there is no bond. Under Nav2's lifecycle manager, install it or set the manager's bond_timeout to 0",
}
# The states that a manager's reset leads through, and how long to wait for each.
# Chosen: their sum is under the 5 s after which ros2 launch escalates to SIGTERM.
_RESET_TIMEOUTS_S = {"inactive": 1.5, "unconfigured": 2.5}
_REPLY_FLUSH_S = 0.1  # Chosen: time for the last service reply to be sent.


class LocalizerNode(LifecycleNode):
    """Monte Carlo localization with AMCL's interface."""

    def __init__(self, settings: Mapping[str, object]) -> None:
        self._node_clock = NodeClock(self)
        super().__init__(NODE_NAME, parameter_overrides=ros_overrides(settings))
        self.log = Log(self.get_logger())
        self._replies = ReplyRetries(self.log.warning)
        self._localization: Localization | None = None
        self._heartbeat: Any = None
        self._own_services: list[Any] = []
        self._transition_lock = threading.Lock()
        self._closing = threading.Event()
        self._reported = {state: threading.Event() for state in _RESET_TIMEOUTS_S}
        self._pose_store: PoseStore | None = None  # It outlives a cleanup.
        self._settings = NodeParameters(self, settings, self.log, self._apply)
        self._patch_lifecycle_services()
        self._autostart_guard = self.create_guard_condition(self._autostart)
        self._autostart_guard.trigger()

    def create_subscription(self, msg_type: type, topic: str, callback: Any, qos_profile: Any, **options: Any) -> Any:
        """Take over the /clock subscription that rclpy makes for simulated time."""
        if msg_type is Clock:
            return self._node_clock.subscribe(topic, callback, qos_profile)
        return super().create_subscription(msg_type, topic, callback, qos_profile, **options)

    def _patch_lifecycle_services(self) -> None:
        for service in self.services:
            self._replies.wrap(service)
            if service.srv_type is GetState:  # must answer while configuring waits for the compiler
                service.callback_group = ReentrantCallbackGroup()
                service.callback_group.add_entity(service)
                service.callback = self._recording_reported_state(service.callback)
            elif service.srv_type is ChangeState:
                service.callback = self._rejecting_unavailable_transitions(service.callback)

    def _recording_reported_state(self, get_state: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
        def callback(request: Any, response: Any) -> Any:
            response = get_state(request, response)
            if self._closing.is_set() and response.current_state.label in self._reported:
                self._reported[response.current_state.label].set()
            return response

        return callback

    def _rejecting_unavailable_transitions(self, change_state: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
        """rclpy lets a transition that is not available raise, which would end the process."""

        def callback(request: Any, response: Any) -> Any:
            try:
                return change_state(request, response)
            except RuntimeError:
                self.log.warning(f"Transition {request.transition.id} is not available in the node's present state.")
                response.success = False
                return response

        return callback

    def _autostart(self) -> None:
        try:
            wanted = self._settings.read().autostart_node
        except LocalizerError as error:
            self.log.error(f"The node cannot be configured: {error}")
            return
        if not wanted:
            self.log.info("Unconfigured. Waiting for a lifecycle manager, or for `ros2 lifecycle set`.")
        elif self.trigger_configure() == TransitionCallbackReturn.SUCCESS:
            self.trigger_activate()

    def on_configure(self, state: Any) -> TransitionCallbackReturn:
        return self._transition("configure", self._configure, undo=self._release)

    def on_activate(self, state: Any) -> TransitionCallbackReturn:
        return self._transition("activate", self._activate, undo=self._deactivate)

    def on_deactivate(self, state: Any) -> TransitionCallbackReturn:
        return self._transition("deactivate", self._deactivate)

    def on_cleanup(self, state: Any) -> TransitionCallbackReturn:
        return self._transition("clean up", self._release)

    def on_shutdown(self, state: Any) -> TransitionCallbackReturn:
        return self._transition("shut down", self._release)

    def _transition(
        self, verb: str, step: Callable[[], None], undo: Callable[[], None] = lambda: None
    ) -> TransitionCallbackReturn:
        """Run a step, and log why it failed: rclpy would swallow the exception."""
        with self._transition_lock:
            try:
                step()
                return TransitionCallbackReturn.SUCCESS
            except LocalizerError as error:
                self.log.error(f"Cannot {verb}: {error}")
            except Exception:
                self.log.error(f"Cannot {verb}, because of a bug:\n{traceback.format_exc()}")
            finally:
                self.log.flush()  # Whoever asked looks there next.
            undo()
            return TransitionCallbackReturn.FAILURE

    def _configure(self) -> None:
        parameters = self._settings.read()
        load_kernels(parameters, self._closing, self.log)
        from mcl_localizer.ros.localization import Localization
        from mcl_localizer.ros.pose_store import PoseStore
        from mcl_localizer.ros.services import create_services

        resume_collection()
        self._pose_store = self._pose_store or PoseStore(self.get_namespace(), self.log)
        self._localization = Localization(self, parameters, self._node_clock, self._pose_store, self.log)
        self._own_services = list(map(self._replies.wrap, create_services(self, self._localization)))
        if _is_installed("bond"):
            from mcl_localizer.ros.heartbeat import Heartbeat

            self._heartbeat = Heartbeat(self)
        for package, consequence in _OPTIONAL_PACKAGES.items():
            if not _is_installed(package) and self.log.due(package):
                self.log.warning(f"The ROS package {package} is not installed, so {consequence}.")
        self.log.info(f"Configured. {_differences_from_amcl(parameters)}")

    def _activate(self) -> None:
        if self._closing.is_set() or self._localization is None:
            raise LocalizerError("the node was told to stop.")
        period = self._localization.parameters.bond_heartbeat_period
        self._localization.activate()
        if self._heartbeat is not None and period > 0.0:
            self._heartbeat.start(period)
        self.log.info("Active.")

    def _deactivate(self) -> None:
        if self._localization is not None:
            self._localization.deactivate()
        if self._heartbeat is not None:
            self._heartbeat.stop()

    def _release(self) -> None:
        self._deactivate()
        while self._own_services:
            self.destroy_service(self._own_services.pop())
        for part in filter(None, (self._localization, self._heartbeat)):
            part.close()
        self._localization = self._heartbeat = None

    def _apply(self, parameters: Parameters) -> None:
        with self._transition_lock:
            if self._localization is not None:
                self._localization.pipeline.check_change(parameters)
                load_kernels(parameters, self._closing, self.log)  # The old models go on tracking meanwhile.
                self._localization.set_parameters(parameters)

    def close(self) -> None:
        """Stop work for good, from any state and any thread. The executor must still be running."""
        self._closing.set()
        with self._transition_lock:
            has_listener = self._heartbeat is not None and self._heartbeat.has_listener
            self._deactivate()
        # When the bond ends, Nav2's manager deactivates the node and cleans it up, and asks for the state after each.
        # It waits for ever for a lost reply, and leaves its other nodes half reset if this one is gone.
        if has_listener and all(self._reported[state].wait(seconds) for state, seconds in _RESET_TIMEOUTS_S.items()):
            time.sleep(_REPLY_FLUSH_S)
        with self._transition_lock:
            self._release()


def _is_installed(package: str) -> bool:
    try:
        importlib.import_module(f"{package}.msg")  # a folder or an unrelated package may have the bare name
    except ImportError:
        return False
    return True


def _differences_from_amcl(parameters: Parameters) -> str:
    differences = []
    if parameters.start_without_pose:
        differences.append("starts by itself without an initial pose (start_without_pose: false makes it wait)")
    if parameters.recovery_enabled:
        differences.append("moves the pose when it is lost (recovery_enabled: false makes it only report)")
    return f"Unlike AMCL, this node {', and '.join(differences)}." if differences else ""
