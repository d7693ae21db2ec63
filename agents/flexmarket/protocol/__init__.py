"""The wire protocol: message types, MQTT topics, and the order in which messages may be sent."""
