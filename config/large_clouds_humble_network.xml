<?xml version="1.0" encoding="UTF-8"?>
<!-- As large_clouds.xml, for Humble without ROS_LOCALHOST_ONLY, where the built-in small segment would be used first.
     It sends on every network interface, even if ROS_LOCALHOST_ONLY is set. See docs/lasers.md. -->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors>
    <!-- The sender's segment must hold every cloud that is on its way. By default it has 512 kB. -->
    <transport_descriptor>
      <transport_id>large_segment</transport_id>
      <type>SHM</type>
      <segment_size>33554432</segment_size>
    </transport_descriptor>
    <transport_descriptor>
      <transport_id>network</transport_id>
      <type>UDPv4</type>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="large_clouds" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>large_segment</transport_id>
        <transport_id>network</transport_id>
      </userTransports>
      <useBuiltinTransports>false</useBuiltinTransports>
    </rtps>
  </participant>
</profiles>
