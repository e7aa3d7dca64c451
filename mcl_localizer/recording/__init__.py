"""Private: the flight recorder. It keeps the node's recent messages as bytes, and saves them around an incident.

`recorder` takes the messages, holds them in a `buffer`, and watches the `triggers`. Its thread has `folder` write a
`snapshot` as MCAP. `manifest` defines what a recording holds besides messages, and reads it back for a replay.
"""
