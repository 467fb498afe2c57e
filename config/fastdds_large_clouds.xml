<?xml version="1.0" encoding="UTF-8"?>
<!--
  Fast DDS's own shared-memory segment holds 512 KB, so a 3 MB cloud overwrites itself on the way.
  The segment belongs to the sender: set this for the LiDAR driver above all.

    export FASTRTPS_DEFAULT_PROFILES_FILE=/path/to/fastdds_large_clouds.xml   # Humble, Jazzy
    export FASTDDS_DEFAULT_PROFILES_FILE=/path/to/fastdds_large_clouds.xml    # Kilted

  UDP stays, so other machines still see the topics. On Humble that holds even with
  ROS_LOCALHOST_ONLY=1: to stay on this machine there, remove the line that lists "udp".
-->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>large_shm</transport_id>
      <type>SHM</type>
      <!-- Five clouds of 64 x 1024 points of 48 bytes. Each process takes this from /dev/shm. -->
      <segment_size>16777216</segment_size>
      <port_queue_capacity>2048</port_queue_capacity>
    </transport_descriptor>
    <transport_descriptor>
      <transport_id>udp</transport_id>
      <type>UDPv4</type>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="large_clouds" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>large_shm</transport_id>
        <transport_id>udp</transport_id>
      </userTransports>
      <useBuiltinTransports>false</useBuiltinTransports>
    </rtps>
  </participant>
</profiles>
