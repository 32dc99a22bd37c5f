//! Slow datanodes and slow clients.
