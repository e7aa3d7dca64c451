"""Private: decides how to replay a bag: its topics, frames and sensors."""
