<?xml version="1.0"?>
<?xml-model href="http://download.ros.org/schema/package_format3.xsd" schematypens="http://www.w3.org/2001/XMLSchema"?>
<package format="3">
  <name>mcl_localizer</name>
  <version>0.2.0</version>
  <description>Monte Carlo localization for ROS 2 that finds the robot from one scan and knows when it is lost.</description>
  <maintainer email="maintainers@example.org">mcl_localizer maintainers</maintainer>
  <license>Apache-2.0</license>

  <exec_depend>ament_index_python</exec_depend>
  <exec_depend>diagnostic_msgs</exec_depend>
  <exec_depend>geometry_msgs</exec_depend>
  <exec_depend>launch</exec_depend>
  <exec_depend>launch_ros</exec_depend>
  <exec_depend>lifecycle_msgs</exec_depend>
  <exec_depend>nav_msgs</exec_depend>
  <exec_depend>rcl_interfaces</exec_depend>
  <exec_depend>rclpy</exec_depend>
  <exec_depend>ros2launch</exec_depend>
  <exec_depend>rosgraph_msgs</exec_depend>
  <exec_depend>sensor_msgs</exec_depend>
  <exec_depend>std_msgs</exec_depend>
  <exec_depend>std_srvs</exec_depend>
  <exec_depend>tf2_msgs</exec_depend>
  <exec_depend>tf_transformations</exec_depend>

  <!-- For Nav2, which has no release for Rolling. The node runs without all four, and says what is off. -->
  <exec_depend>bond</exec_depend>
  <exec_depend condition="$ROS_DISTRO != rolling">nav2_msgs</exec_depend>
  <!-- The launch files start these to serve the map. -->
  <exec_depend condition="$ROS_DISTRO != rolling">nav2_lifecycle_manager</exec_depend>
  <exec_depend condition="$ROS_DISTRO != rolling">nav2_map_server</exec_depend>

  <!-- Reading bags also needs rosbags, which rosdep too would take from pip: docs/robot.md has the pip line. -->
  <exec_depend>python3-matplotlib</exec_depend>
  <!-- After Humble, numba comes from pip, as docs/robot.md shows. -->
  <exec_depend condition="$ROS_DISTRO == humble">python3-numba</exec_depend>
  <exec_depend>python3-numpy</exec_depend>
  <exec_depend>python3-pil</exec_depend>
  <exec_depend>python3-tqdm</exec_depend>
  <exec_depend>python3-transforms3d</exec_depend>
  <exec_depend>python3-yaml</exec_depend>

  <test_depend>python3-hypothesis</test_depend>
  <test_depend>python3-psutil</test_depend>
  <test_depend>python3-pytest</test_depend>
  <test_depend>python3-scipy</test_depend>

  <export>
    <build_type>ament_python</build_type>
  </export>
</package>
