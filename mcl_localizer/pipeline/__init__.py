"""Private: stamped messages in, results out. Node and replay share it; it imports no rclpy."""
