<?xml version="1.0" encoding="UTF-8"?>
<!-- A Fast DDS profile for a lidar's driver whose clouds get lost. See docs/lasers.md.
     It lists no network transport: ROS adds its own, which obeys ROS_LOCALHOST_ONLY and the discovery range. -->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors>
    <!-- The sender's segment must hold every cloud that is on its way. By default it has 512 kB. -->
    <transport_descriptor>
      <transport_id>large_segment</transport_id>
      <type>SHM</type>
      <segment_size>33554432</segment_size>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="large_clouds" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>large_segment</transport_id>
      </userTransports>
    </rtps>
  </participant>
</profiles>
