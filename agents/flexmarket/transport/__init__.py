"""How messages travel: MQTT, the in-memory bus and local brokers."""
