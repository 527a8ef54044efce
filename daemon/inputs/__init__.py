"""The one gate for what the daemon reads. Whatever it repairs, it flags."""
