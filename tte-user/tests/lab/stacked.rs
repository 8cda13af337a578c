//! Tunnels, bridges and other devices that share the port beneath them.
