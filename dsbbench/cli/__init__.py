"""The dsbbench command."""
