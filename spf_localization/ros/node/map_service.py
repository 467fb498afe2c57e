"""Nav2's `load_map` service, which answers once the map serves or has failed."""

from collections.abc import Callable
from typing import Any
from urllib.parse import unquote

from ament_index_python.packages import PackageNotFoundError, get_package_share_directory
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.task import Future

from spf_localization.errors import InputError
from spf_localization.io.files import printable
from spf_localization.ros.node.diagnostics import Diagnostics
from spf_localization.ros.node.loaded_map import LoadedMap, MissingMapError
from spf_localization.ros.node.map_changer import MapChanger
from spf_localization.ros.optional_types import optional_type

_LOAD_MAP = optional_type("nav2_msgs/srv/LoadMap")


class MapService:
    """Sets `map_path`. It does nothing where `nav2_msgs` is not installed."""

    def __init__(
        self,
        node: Node,
        changer: MapChanger,
        diagnostics: Diagnostics,
        is_configured: Callable[[], bool],
    ) -> None:
        self.open_requests = 0
        self._node = node
        self._changer = changer
        self._diagnostics = diagnostics
        self._is_configured = is_configured
        self._as_map_server: Any = None
        if _LOAD_MAP:
            self._serve("load_map")

    def stand_in_for_map_server(self, stands_in: bool) -> None:
        """Whether to answer also where Nav2's simple commander calls the map server."""
        if _LOAD_MAP and stands_in and not self._as_map_server:
            self._as_map_server = self._serve("map_server/load_map")
        elif self._as_map_server and not (stands_in or self.open_requests):
            self._node.destroy_service(self._as_map_server)
            self._as_map_server = None

    def _serve(self, name: str) -> Any:
        # In the node's own group, a request that waits would hold up every other callback.
        group = ReentrantCallbackGroup()
        return self._node.create_service(_LOAD_MAP, name, self._on_request, callback_group=group)

    async def _on_request(self, request: Any, response: Any) -> Any:
        ended: Any = Future()
        try:
            self._set_map_path(_path_of(request.map_url))
        except InputError as error:
            self._diagnostics.report_refusal(f"Refused load_map: {error}")
            is_missing = isinstance(error, MissingMapError)
            outcome = error if is_missing else None
        else:
            self._changer.listen(ended.set_result)
            self.open_requests += 1
            outcome = await ended
            self.open_requests -= 1
        if isinstance(outcome, LoadedMap):
            response.result = response.RESULT_SUCCESS
            response.map = outcome.messages.get("map", response.map)
        elif isinstance(outcome, MissingMapError):
            response.result = response.RESULT_MAP_DOES_NOT_EXIST
        elif isinstance(outcome, InputError):
            response.result = response.RESULT_INVALID_MAP_DATA
        else:
            response.result = response.RESULT_UNDEFINED_FAILURE
        return response

    def _set_map_path(self, path: str) -> None:
        if not self._is_configured():
            raise InputError("the node is not configured: set map_path, and configure it")
        result = self._node.set_parameters_atomically([Parameter("map_path", value=path)])
        if not result.successful:
            raise InputError(result.reason)


def _path_of(url: str) -> str:
    """The path that a `file://` or `package://` URL names. A plain path stays as it is."""
    scheme, separator, rest = url.partition("://")
    if not url or "%00" in rest:
        raise MissingMapError(f"map_url {printable(url)!r} names no file: give a map's path")
    if not separator:
        return url
    if scheme == "file":
        return unquote(rest.removeprefix("localhost") if rest.startswith("localhost/") else rest)
    if scheme != "package":
        raise MissingMapError(f"{printable(url)} is not local: give a path, file:// or package://")
    package, _, inside = rest.partition("/")
    try:
        return f"{get_package_share_directory(package)}/{unquote(inside)}"
    except (PackageNotFoundError, ValueError, OSError):
        raise MissingMapError(
            f"no package {printable(package)!r} is installed: source its workspace"
        ) from None
